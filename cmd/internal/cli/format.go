package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// writeJSON prints the report's fields, with exit_code and, after a failure, error.
func writeJSON(w io.Writer, report Report, failure error) {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	if list, ok := report.(ListReport); ok && failure == nil {
		_ = encoder.Encode(list.List()) // Run looks at stdout's error.
		return
	}
	fields := map[string]json.RawMessage{}
	if report != nil {
		text, err := json.Marshal(report)
		if err == nil {
			err = json.Unmarshal(text, &fields)
		}
		failure = errors.Join(failure, err)
	}
	document := map[string]any{"exit_code": exitCode(report, failure)}
	for name, value := range fields {
		document[name] = value
	}
	if failure != nil {
		document["error"] = failure.Error()
	}
	_ = encoder.Encode(document) // Run looks at stdout's error.
}

// Path shows a path on one line. One with a control character is quoted as in Go. Paths begin
// with a slash, so a leading quote tells the two forms apart.
func Path(p string) string {
	if Escape(p) != p {
		return strconv.Quote(p)
	}
	return p
}

// Escape keeps a message, which may have a user's file name in it, from breaking its line or
// steering the terminal.
func Escape(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control) || r == utf8.RuneError && size == 1 {
			quoted := strconv.Quote(s[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// Bytes writes a size for people, as in 1.5 GiB.
func Bytes(n int64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	size, unit := float64(n)/1024, 0
	for ; size >= 1023.95; unit++ {
		size /= 1024
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}

// Count writes a number of things, as in 1 file or 2 files.
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
