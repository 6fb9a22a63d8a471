package config

import (
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestDurations(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "1d12h": 36 * time.Hour, "1.5d": 36 * time.Hour, "2w": 14 * day, "30 days": 30 * day, "1H 30m": 90 * time.Minute,
	} {
		if got, err := parseDuration(text); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "5", "h", "1h30", "3M", "1,5h", "1y", "99999w", "1.2.3s"} {
		if got, err := parseDuration(text); err == nil {
			t.Errorf("%q: got %v", text, got)
		}
	}
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int64{"512": 512, "1_000 B": 1000, "1.5KiB": 1536, "2 mb": 2e6, "64GiB": 64 << 30, "3TB": 3e12, "1PiB": 1 << 50} {
		if got, err := parseSize(text); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "GiB", "64G", "1,500MB", "1.5", "8192PiB", "1GiB2"} {
		if got, err := parseSize(text); err == nil {
			t.Errorf("%q: got %v", text, got)
		}
	}
}

func TestNumbersRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.Int64Min(0).Draw(t, "n")
		if got, err := parseDuration(time.Duration(n).String()); err != nil || got != time.Duration(n) {
			t.Fatalf("duration: got %d, %v", got, err)
		}
		if got, err := parseSize(strconv.FormatInt(n, 10)); err != nil || got != n {
			t.Fatalf("size: got %d, %v", got, err)
		}
		if got, err := parseFloat(strconv.FormatInt(n, 10)); err != nil || got != float64(n) {
			t.Fatalf("float: got %v, %v", got, err)
		}
	})
}

func FuzzQuantities(f *testing.F) {
	f.Add("1h30.5m")
	f.Add("1_0. KiB")
	f.Fuzz(func(t *testing.T, text string) {
		if size, _ := parseSize(text); size < 0 {
			t.Fatalf("size %d", size)
		}
		got, err := parseDuration(text)
		// The standard library rounds each part, and we round the sum.
		if want, stdErr := time.ParseDuration(text); err == nil && stdErr == nil && (got-want).Abs() > time.Duration(len(text)) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}
