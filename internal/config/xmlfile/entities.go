package xmlfile

import (
	"encoding/xml"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

const (
	literal  = `("[^"]*"|'[^']*')`
	external = `(SYSTEM|PUBLIC\s+(?:"[^"]*"|'[^']*'))\s+`
)

var (
	externalDTD = regexp.MustCompile(`^DOCTYPE\s+[^\s\[]+\s+` + external + literal)
	// In a DTD: a comment, an entity's declaration, or a use of a parameter entity.
	dtdItem = regexp.MustCompile(`(?s)<!--.*?(?:-->|$)|<!ENTITY\s+(%\s+)?([^\s%]+)\s+(?:` + external + `)?` + literal + `|%([^\s;%]+);`)
	// In a document: a stretch in which & means nothing, or a use of an entity.
	reference = regexp.MustCompile(`(?s)<!--.*?(?:-->|$)|<!\[CDATA\[.*?(?:\]\]>|$)|<\?.*?(?:\?>|$)|&([^\s&;#<]+);`)
	character = regexp.MustCompile(`&#(?:[0-9]+|x[0-9a-fA-F]+);`)
	quotes    = strings.NewReplacer(`"`, "&quot;", "'", "&apos;")
)

// An entity stands for a text or a file.
type entity struct {
	value  string
	isFile bool
	from   string // The file that declares it.
}

// entities are by name. That of a parameter entity begins with %.
type entities map[string]entity

// withEntities fills in what a document's DOCTYPE declares. The XML library reads no DOCTYPE, and
// its own entities cannot hold elements.
func (l *Loader) withEntities(text, path string) (string, error) {
	doctype, end := findDoctype(text)
	if doctype == "" {
		return text, nil
	}
	known := entities{}
	if err := l.declare(known, doctype, path, 0); err != nil {
		return "", err
	}
	// A DTD that is not here matters only if an entity of its is used, and that is reported.
	if id := externalDTD.FindStringSubmatch(doctype); id != nil {
		if dtd, from, err := l.content(entity{unquote(id[2]), true, path}); err == nil {
			if err := l.declare(known, dtd, from, 0); err != nil {
				return "", err
			}
		}
	}
	var out strings.Builder
	out.WriteString(text[:end])
	err := l.expand(&out, known, text[end:], 0)
	return out.String(), err
}

func findDoctype(text string) (doctype string, end int) {
	d := xml.NewDecoder(strings.NewReader(text))
	for {
		token, err := d.RawToken()
		if directive, ok := token.(xml.Directive); ok {
			return string(directive), int(d.InputOffset())
		}
		if _, root := token.(xml.StartElement); root || err != nil {
			return "", 0
		}
	}
}

func (l *Loader) declare(known entities, dtd, path string, depth int) error {
	if depth > maxDepth {
		return errTooDeep
	}
	for _, item := range dtdItem.FindAllStringSubmatch(dtd, -1) {
		name := strings.TrimSpace(item[1]) + item[2]
		if _, taken := known[name]; name != "" && !taken { // The first declaration binds.
			known[name] = entity{unquote(item[4]), item[3] != "", path}
		}
		used, ok := known["%"+item[5]]
		if !ok {
			continue
		}
		more, from, err := l.content(used)
		if err == nil {
			err = l.declare(known, more, from, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// unquote fills in characters at once, as XML has it, so that one may be markup.
func unquote(literal string) string {
	return character.ReplaceAllStringFunc(literal[1:len(literal)-1], func(ref string) string {
		digits, base := strings.Trim(ref, "&#;"), 10
		if digits[0] == 'x' {
			digits, base = digits[1:], 16
		}
		code, _ := strconv.ParseInt(digits, base, 32)
		return string(rune(code))
	})
}

// content returns what an entity stands for, and the file in which that is written.
func (l *Loader) content(e entity) (text, path string, err error) {
	if !e.isFile {
		return e.value, e.from, l.spend(len(e.value))
	}
	path, err = locate(e.value, filepath.Dir(e.from))
	if err != nil {
		return "", "", err
	}
	text, err = l.read(path)
	if err != nil {
		return "", "", fmt.Errorf("%s: %w", path, err)
	}
	return text, path, nil
}

// expand leaves an entity that it does not know to the parser.
func (l *Loader) expand(out *strings.Builder, known entities, text string, depth int) error {
	if depth > maxDepth {
		return errTooDeep
	}
	for at := reference.FindStringSubmatchIndex(text); at != nil; at = reference.FindStringSubmatchIndex(text) {
		before, use := text[:at[0]], text[at[0]:at[1]]
		text = text[at[1]:]
		out.WriteString(before)
		e, ok := known[strings.Trim(use, "&;")]
		if !ok || at[2] < 0 {
			out.WriteString(use)
			continue
		}
		filling, _, err := l.content(e)
		if err != nil {
			return err
		}
		if !strings.Contains(filling, "<") { // It may be in an attribute, which its quotes must not end.
			filling = quotes.Replace(filling)
		}
		if err := l.expand(out, known, filling, depth+1); err != nil {
			return err
		}
	}
	out.WriteString(text)
	return nil
}
