package config

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// number is decimal and may be grouped by _. A comma is refused: 1,500 has two readings.
const number = `\+?(\d[\d_]{0,30}(?:\.\d{0,30})?|\.\d{1,30})`

var (
	plainNumber = regexp.MustCompile(`^` + number + `$`)
	quantity    = regexp.MustCompile(`^` + number + `[\s\pZ]*(\pL*)[\s\pZ]*`)
)

// exact reads a match of number.
func exact(digits string) *big.Rat {
	r, _ := new(big.Rat).SetString("0" + strings.TrimSuffix(strings.ReplaceAll(digits, "_", ""), "."))
	return r
}

// whole rounds down, and reports whether the result fits.
func whole(r *big.Rat) (int64, bool) {
	n := new(big.Int).Quo(r.Num(), r.Denom())
	return n.Int64(), n.IsInt64()
}

func parseInt(text string) (int, *Error) {
	match := plainNumber.FindStringSubmatch(text)
	if match == nil || !exact(match[1]).IsInt() {
		return 0, badValue(text, "is not a whole number", "write it in digits, as in 4")
	}
	n, err := strconv.Atoi(exact(match[1]).RatString())
	if err != nil {
		return 0, badValue(text, "is too large", "use a smaller number")
	}
	return n, nil
}

func parseFloat(text string) (float64, *Error) {
	match := plainNumber.FindStringSubmatch(text)
	if match == nil {
		return 0, badValue(text, "is not a number", "write it in digits, as in 0.5")
	}
	f, _ := exact(match[1]).Float64()
	return f, nil
}

// ParseSize reads a flag's value as it would a size in a file.
func ParseSize(text string) (int64, error) {
	size, err := parseSize(text)
	if err != nil {
		return 0, err
	}
	return size, nil
}

func parseSize(text string) (int64, *Error) {
	const next = "write bytes, or a number with one of KiB, MiB, GiB, TiB, PiB, KB, MB, GB, TB, PB"
	match := quantity.FindStringSubmatch(text)
	if match == nil || match[0] != text {
		return 0, badValue(text, "is not a size", next)
	}
	unit, ok := sizeUnit(strings.ToLower(match[2]))
	if !ok {
		return 0, badValue(text, "has an unknown unit", next)
	}
	size := exact(match[1])
	if unit == 1 && !size.IsInt() {
		return 0, badValue(text, "is not a whole number of bytes", next)
	}
	bytes, ok := whole(size.Mul(size, big.NewRat(unit, 1)))
	if !ok {
		return 0, badValue(text, "is too large", "use less than 8192PiB")
	}
	return bytes, nil
}

func sizeUnit(name string) (int64, bool) {
	binary, decimal := int64(1), int64(1)
	for _, prefix := range "kmgtp" {
		binary, decimal = binary*1024, decimal*1000
		switch name {
		case string(prefix) + "ib":
			return binary, true
		case string(prefix) + "b":
			return decimal, true
		}
	}
	return 1, name == "" || name == "b"
}

// parseDuration reads a sum of quantities, as in 1d12h.
func parseDuration(text string) (time.Duration, *Error) {
	const next = "write a number with one of ms, s, m, h, d, w, as in 90s or 1d12h"
	if text == "0" {
		return 0, nil
	}
	total := new(big.Rat)
	for rest, first := text, true; first || rest != ""; first = false {
		match := quantity.FindStringSubmatch(rest)
		if match == nil {
			return 0, badValue(text, "is not a duration", next)
		}
		if match[2] == "M" {
			return 0, badValue(text, "could mean minutes or months", "write m for minutes, or count in days")
		}
		unit := durationUnit(strings.ToLower(match[2]))
		if unit == 0 {
			return 0, badValue(text, "lacks a known unit", next)
		}
		part := exact(match[1])
		total.Add(total, part.Mul(part, big.NewRat(int64(unit), 1)))
		rest = rest[len(match[0]):]
	}
	nanoseconds, ok := whole(total)
	if !ok {
		return 0, badValue(text, "is too long", "use less than 15000w")
	}
	return time.Duration(nanoseconds), nil
}

func durationUnit(name string) time.Duration {
	switch name {
	case "ns":
		return time.Nanosecond
	case "us", "µs":
		return time.Microsecond
	case "ms":
		return time.Millisecond
	case "s", "sec", "second", "seconds":
		return time.Second
	case "m", "min", "minute", "minutes":
		return time.Minute
	case "h", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	case "w", "week", "weeks":
		return 7 * 24 * time.Hour
	}
	return 0
}
