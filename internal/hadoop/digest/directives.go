package digest

import (
	"errors"
	"fmt"
	"strings"
)

// maxChallenge is the limit that RFC 2831 sets for a response, which is the longer message.
const maxChallenge = 4096

var errMalformed = errors.New("a malformed DIGEST-MD5 message")

// parseDirectives reads a list such as a=1, b="2". Of several realms it keeps the first.
func parseDirectives(message []byte) (map[string]string, error) {
	if len(message) > maxChallenge {
		return nil, fmt.Errorf("%w: %d bytes, over the limit of %d", errMalformed, len(message), maxChallenge)
	}
	const space = " \t\r\n"
	directives := map[string]string{}
	for rest := string(message); ; {
		rest = strings.TrimLeft(rest, ","+space)
		if rest == "" {
			return directives, nil
		}
		name, after, ok := strings.Cut(rest, "=")
		if !ok {
			return nil, fmt.Errorf("%w: a name without a value", errMalformed)
		}
		var value string
		after = strings.TrimLeft(after, space)
		if strings.HasPrefix(after, `"`) {
			value, rest, ok = unquote(after)
			if !ok {
				return nil, fmt.Errorf("%w: an open quote", errMalformed)
			}
		} else {
			value, rest, _ = strings.Cut(after, ",")
			value = strings.TrimRight(value, space)
		}
		name = strings.ToLower(strings.TrimRight(name, space))
		if _, seen := directives[name]; !seen {
			directives[name] = value
		} else if name != "realm" {
			return nil, fmt.Errorf("%w: a name given twice", errMalformed)
		}
	}
}

func unquote(text string) (value, rest string, ok bool) {
	var b []byte
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			return string(b), text[i+1:], true
		}
		if text[i] == '\\' && i+1 < len(text) {
			i++
		}
		b = append(b, text[i])
	}
	return "", "", false
}

var escaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func quote(value string) string { return `"` + escaper.Replace(value) + `"` }

func splitList(list string) []string {
	return strings.Fields(strings.ReplaceAll(strings.ToLower(list), ",", " "))
}
