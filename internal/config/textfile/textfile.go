// Package textfile turns the bytes of a file that a person saved into text.
package textfile

import (
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns the text without its byte-order mark. It is UTF-16 if the mark says so. With no
// mark the bytes stay as they are, for the caller to refuse what is not UTF-8.
func Decode(raw []byte) string {
	text, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), raw) // These replace what is broken, and do not fail.
	return string(text)
}
