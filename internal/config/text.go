package config

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hdfsraid/hdfsraid/internal/config/textfile"
)

const maxFileBytes = 256 << 10

// cleanText turns a file, as an editor saved it, into UTF-8 with the same lines.
func cleanText(raw []byte) (string, *Error) {
	if len(raw) > maxFileBytes {
		return "", mistake(fmt.Sprintf("the file is larger than %d KiB", maxFileBytes>>10), "check that it is the right one, or use globs to shorten it")
	}
	text := strings.TrimRight(textfile.Decode(raw), "\x1A") // What DOS tools end a file with.
	lines := strings.Split(strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text), "\n")
	for i, line := range lines {
		line = layoutSpace.ReplaceAllStringFunc(strings.TrimRightFunc(line, unicode.IsSpace), plainSpaces)
		switch body := strings.TrimLeftFunc(line, unicode.IsSpace); {
		case strings.HasPrefix(body, "#"):
			line = "" // A comment may be in any encoding.
		case strings.HasPrefix(line, "%YAML 1.2"):
			line = "" // The parser reads that version, but knows it only as 1.1.
		case strings.HasPrefix(body, "```"):
			return "", mistake("the line is a Markdown fence", "remove it").at(i+1, "")
		case !utf8.ValidString(line):
			return "", mistake("the line is not UTF-8", "save the file as UTF-8").at(i+1, "")
		case strings.ContainsFunc(line, func(r rune) bool { return r != '\t' && unicode.IsControl(r) }):
			return "", mistake("the line holds a control character", "check that this is a text file, and save it as UTF-8").at(i+1, "")
		case strings.Contains(line[:len(line)-len(body)], "\t"):
			return "", mistake("the line is indented with a tab", "indent with spaces").at(i+1, "")
		}
		lines[i] = line
	}
	return strings.Join(lines, "\n") + "\n", nil
}

// layoutSpace finds the spaces that YAML gives meaning to, where text pasted from a web page may
// have no-break ones. Those inside a value are the user's own.
var layoutSpace = regexp.MustCompile(`^[\p{Zs}-]+|:\p{Zs}+|\p{Zs}+#`)

func plainSpaces(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Zs, r) {
			return ' '
		}
		return r
	}, text)
}
