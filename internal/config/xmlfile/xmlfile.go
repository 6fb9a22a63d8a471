// Package xmlfile loads an XML configuration file, with its entities and the local files that it includes.
package xmlfile

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"

	"github.com/hdfsraid/hdfsraid/internal/config/textfile"
)

const (
	maxFiles = 100
	maxDepth = 32 // Of elements, includes and entities.
)

// ErrNotXML means that a file is of some other kind.
var ErrNotXML = errors.New("it is not an XML document")

var errTooDeep = fmt.Errorf("it nests more than %d levels deep, or includes itself; check for a cycle", maxDepth)

// An Element has no namespaces in its names.
type Element struct {
	Name     string
	Attrs    map[string]string
	Text     string // All that is directly inside it.
	Children []*Element
}

// A Loader has limits that hold for all that it loads together.
type Loader struct {
	MaxBytes int // Of files, and of what entities stand for.
	// Dir, if set, is searched for an included file before the directory of the one that includes it.
	Dir string

	bytes, files int
}

// Load returns a file's root. What an xi:include names stands in its place, or else what its fallback holds.
func (l *Loader) Load(path string) (*Element, error) { return l.load(path, 0) }

func (l *Loader) load(path string, depth int) (*Element, error) {
	document, err := l.document(path, depth)
	if err == nil {
		err = l.resolve(document, path, depth)
	}
	if err == nil && len(document.Children) != 1 {
		err = ErrNotXML
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return document.Children[0], nil
}

func (l *Loader) document(path string, depth int) (*Element, error) {
	text, err := l.read(path)
	if err != nil {
		return nil, err
	}
	if !strings.HasPrefix(strings.TrimSpace(text), "<") {
		return nil, ErrNotXML
	}
	text, err = l.withEntities(text, path)
	if err != nil {
		return nil, err
	}
	return parse(text, depth)
}

var (
	declaration = regexp.MustCompile(`^\s*<\?xml\s[^>]*>`)
	declared    = regexp.MustCompile(`^\s*<\?xml\s[^>]*encoding\s*=\s*["']([^"'>]*)`)
)

// read returns a file's text, with its lines where they were and its declaration gone.
func (l *Loader) read(path string) (string, error) {
	l.files++
	if l.files > maxFiles {
		return "", fmt.Errorf("more than %d files are included; check for a cycle", maxFiles)
	}
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, int64(l.MaxBytes)+1))
	if err := errors.Join(err, l.spend(len(raw))); err != nil {
		return "", err
	}
	charset := encoding.Nop
	// A declaration that can be read as ASCII is not in UTF-16, whatever it says.
	if label := declared.FindSubmatch(raw); label != nil && !strings.HasPrefix(strings.ToLower(string(label[1])), "utf") {
		charset, err = htmlindex.Get(string(label[1]))
		if err != nil {
			return "", fmt.Errorf("its encoding %.40q is unknown; save it as UTF-8, and declare that", label[1])
		}
	}
	return declaration.ReplaceAllStringFunc(textfile.DecodeAs(raw, charset), func(gone string) string {
		return strings.Repeat("\n", strings.Count(gone, "\n"))
	}), nil
}

func (l *Loader) spend(bytes int) error {
	l.bytes += bytes
	if l.bytes > l.MaxBytes {
		return fmt.Errorf("with its includes and entities it is over %d MiB; check that it is the right file", l.MaxBytes>>20)
	}
	return nil
}

// parse returns an element that holds the root.
func parse(text string, depth int) (*Element, error) {
	d := xml.NewDecoder(strings.NewReader(text))
	open, texts := []*Element{{}}, [][]byte{nil}
	for {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return open[0], nil
		} else if err != nil {
			return nil, fmt.Errorf("%w; correct the file, and save it as UTF-8", err)
		}
		top := len(open) - 1
		switch t := token.(type) {
		case xml.StartElement:
			if depth+len(open) > maxDepth {
				return nil, errTooDeep
			}
			e := &Element{Name: t.Name.Local}
			if len(t.Attr) > 0 {
				e.Attrs = map[string]string{}
			}
			for _, a := range t.Attr {
				e.Attrs[a.Name.Local] = a.Value
			}
			open[top].Children = append(open[top].Children, e)
			open, texts = append(open, e), append(texts, nil)
		case xml.CharData:
			texts[top] = append(texts[top], t...)
		case xml.EndElement:
			open[top].Text = string(texts[top])
			open, texts = open[:top], texts[:top]
		}
	}
}

// resolve replaces the includes below an element.
func (l *Loader) resolve(e *Element, path string, depth int) (err error) {
	var children []*Element
	for _, child := range e.Children {
		standing := []*Element{child}
		if child.Name == "include" {
			standing, err = l.include(child, path, depth+1)
		} else {
			err = l.resolve(child, path, depth+1)
		}
		if err != nil {
			return err
		}
		children = append(children, standing...)
	}
	e.Children = children
	return nil
}

func (l *Loader) include(e *Element, from string, depth int) ([]*Element, error) {
	path, err := locate(e.Attrs["href"], l.Dir, filepath.Dir(from))
	if err == nil {
		root, err := l.load(path, depth)
		return []*Element{root}, err
	}
	for _, child := range e.Children {
		// A URL that we do not fetch may well serve others, so its fallback would mislead.
		if child.Name == "fallback" && !errors.Is(err, errNotLocal) {
			err := l.resolve(child, from, depth)
			return child.Children, err
		}
	}
	return nil, err
}

var errNotLocal = errors.New("is no local file; copy it here and include the copy")

// locate looks for a file in each directory that is not empty.
func locate(href string, dirs ...string) (path string, err error) {
	name := href
	if u, err := url.Parse(href); err == nil && u.Scheme == "file" {
		name = u.Path + u.Opaque
	} else if href == "" || strings.Contains(href, "://") {
		return "", fmt.Errorf("it includes %q, which %w", href, errNotLocal)
	}
	for _, dir := range dirs {
		if dir == "" {
			continue
		}
		path = name
		if !filepath.IsAbs(name) {
			path = filepath.Join(dir, name)
		}
		_, err = os.Stat(path)
		if err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("it includes a file that cannot be read: %w; copy that too", err)
}
