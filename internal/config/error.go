package config

import (
	"fmt"
	"strings"
)

// An Error is a mistake in the configuration.
type Error struct {
	File  string // Empty if the mistake is not in a file.
	Line  int    // From 1, or 0 if no one line is at fault.
	Key   string // As in policies[0].min_age. May be empty.
	Cause string
	Next  string // What to do about it.

	err error
}

func (e *Error) Error() string {
	var b strings.Builder
	switch {
	case e.Line > 0:
		fmt.Fprintf(&b, "%s:%d: ", e.File, e.Line)
	case e.File != "":
		b.WriteString(e.File + ": ")
	}
	if e.Key != "" {
		b.WriteString(e.Key + ": ")
	}
	return b.String() + e.Cause + "; " + e.Next
}

// Unwrap returns the file system's error, if the file could not be read.
func (e *Error) Unwrap() error { return e.err }

// mistake starts an error that a caller, which knows the line and the key, completes with at.
func mistake(cause, next string) *Error { return &Error{Cause: cause, Next: next} }

// badValue is a mistake whose cause starts with the value at fault.
func badValue(value, cause, next string) *Error { return mistake(quote(value)+" "+cause, next) }

func (e *Error) at(line int, key string) *Error {
	e.Line, e.Key = line, key
	return e
}

// quote shows a user's text in a message, cut short if it is long.
func quote(text string) string {
	const most = 80
	if runes := []rune(text); len(runes) > most {
		text = string(runes[:most]) + "..."
	}
	return fmt.Sprintf("%q", text)
}

// nearest returns the known word that is the fewest edits away.
func nearest(word string, known []string) string {
	word = word[:min(len(word), 64)]
	best, fewest := "", 0
	for _, k := range known {
		if d := editDistance(word, k); best == "" || d < fewest {
			best, fewest = k, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
