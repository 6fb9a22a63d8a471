// Package textfile turns the bytes of a file that a person saved into text. It guesses nothing.
package textfile

import (
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns the text without its byte-order mark. It is UTF-16 if the mark says so. With no
// mark the bytes stay as they are, for the caller to refuse what is not UTF-8.
func Decode(raw []byte) string { return DecodeAs(raw, encoding.Nop) }

// DecodeAs is Decode for a file that declares its encoding. A mark overrides that, since an editor
// that converts a file leaves the declaration alone.
func DecodeAs(raw []byte, declared encoding.Encoding) string {
	text, _, _ := transform.Bytes(unicode.BOMOverride(declared.NewDecoder()), raw) // A decoder replaces what is broken.
	return string(text)
}
