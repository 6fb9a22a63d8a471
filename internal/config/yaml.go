package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
)

const (
	maxDepth    = 32
	maxKeyBytes = 64
	// These two count an anchor's value again for each alias of it.
	maxNodes     = 20_000
	maxTextBytes = 1 << 20
)

type kind int

const (
	null kind = iota
	scalar
	list
	mapping
)

func (k kind) String() string {
	return [...]string{"no value", "a single value", "a list", "keys and values"}[k]
}

// A node is a YAML value with its aliases and merges resolved. A scalar stays as it was typed:
// the key says what it means, so that 010 is ten and a user may be called no.
type node struct {
	kind     kind
	line     int
	key      string // In lower case, if the parent is a mapping.
	text     string
	children []node
}

func parseYAML(raw []byte) (root node, failure *Error) {
	text, failure := cleanText(raw)
	if failure != nil {
		return node{}, failure
	}
	var documents []yaml.Node
	if err := yaml.Load([]byte(text), &documents, yaml.WithAllDocuments()); err != nil {
		return node{}, syntaxError(err, text)
	}
	var b treeBuilder
	for _, document := range documents {
		n, failure := b.build(document.Content[0], 0)
		switch {
		case failure != nil:
			return node{}, failure
		case n.kind != null && root.kind != null:
			return node{}, mistake("a second YAML document starts here", "remove the --- above it").at(n.line, "")
		case n.kind != null:
			root = n
		}
	}
	return root, nil
}

func tooDeep(line int) *Error {
	return mistake(fmt.Sprintf("values are nested more than %d deep", maxDepth), "check the brackets and the indentation").at(line, "")
}

var alias = regexp.MustCompile(`^\*[^\s,\]}]*`)

func syntaxError(err error, text string) *Error {
	e := mistake("not valid YAML", "check the indentation, put a space after each key's colon, and quote any value that holds one of * { } [ ] : #")
	syntax, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return e
	}
	at := syntax.Mark
	if syntax.Stage == yaml.ScannerStage && syntax.ContextMark.Line > 0 { // Where the faulty word began.
		at = syntax.ContextMark
	}
	if name := alias.FindString(textAt(text, at)); name != "" {
		return badValue(name, "reads as an alias, and no anchor above has that name", "quote a pattern that starts with *").at(at.Line, "")
	}
	e.Cause += fmt.Sprintf(": %.200s", syntax.Message)
	e.Line = min(at.Line, strings.Count(text, "\n"))
	return e
}

// textAt returns the rest of a line.
func textAt(text string, at yaml.Mark) string {
	lines := strings.Split(text, "\n")
	if at.Line < 1 || at.Line > len(lines) || at.Column < 1 {
		return ""
	}
	line := []rune(lines[at.Line-1])
	return string(line[min(at.Column-1, len(line)):])
}

type treeBuilder struct{ nodes, bytes int }

func (b *treeBuilder) build(source *yaml.Node, depth int) (node, *Error) {
	n := node{line: source.Line}
	b.nodes, b.bytes = b.nodes+1, b.bytes+len(source.Value)
	switch {
	case depth > maxDepth: // So is an alias within its own anchor.
		return n, tooDeep(n.line)
	case b.nodes > maxNodes || b.bytes > maxTextBytes:
		cause := fmt.Sprintf("the file has more than %d values or %d MiB, with its aliases expanded", maxNodes, maxTextBytes>>20)
		return n, mistake(cause, "use globs to shorten it").at(n.line, "")
	case source.Tag != "" && !strings.HasPrefix(source.ShortTag(), "!!"):
		return n, badValue(source.Tag, "reads as a YAML tag", "quote a value that starts with !").at(n.line, "")
	}
	switch source.Kind {
	case yaml.AliasNode:
		return b.build(source.Alias, depth+1)
	case yaml.MappingNode:
		return b.mapping(n.line, source.Content, depth)
	case yaml.SequenceNode:
		n.kind = list
		for _, value := range source.Content {
			child, err := b.build(value, depth+1)
			if err != nil {
				return n, err
			}
			n.children = append(n.children, child)
		}
	default:
		if source.ShortTag() != "!!null" {
			n.kind, n.text = scalar, strings.TrimSpace(source.Value)
		}
	}
	return n, nil
}

// mapping takes keys and values in turn.
func (b *treeBuilder) mapping(line int, content []*yaml.Node, depth int) (node, *Error) {
	n := node{kind: mapping, line: line}
	lines := map[string]int{}
	var merged []node
	for pair := range slices.Chunk(content, 2) {
		key, err := b.build(pair[0], depth+1)
		if err != nil {
			return n, err
		}
		value, err := b.build(pair[1], depth+1)
		if err != nil {
			return n, err
		}
		value.key, value.line = strings.ToLower(key.text), key.line
		isMerge := pair[0].ShortTag() == "!!merge"
		switch first, repeated := lines[value.key]; {
		case isMerge && value.kind == list:
			merged = append(merged, value.children...)
		case isMerge:
			merged = append(merged, value)
		case len(key.text) > maxKeyBytes:
			return n, badValue(key.text, "is too long to be a key", "quote a value that holds a colon").at(key.line, "")
		case repeated:
			return n, badValue(key.text, fmt.Sprintf("is already set on line %d", first), "keep one of the two").at(key.line, "")
		default:
			lines[value.key] = key.line
			n.children = append(n.children, value)
		}
	}
	for _, source := range merged {
		if source.kind != mapping {
			return n, mistake("<< cannot merge "+source.kind.String(), "give it an alias of keys and values").at(source.line, "")
		}
		for _, child := range source.children {
			if _, overridden := lines[child.key]; !overridden {
				lines[child.key] = child.line
				n.children = append(n.children, child)
			}
		}
	}
	return n, nil
}
