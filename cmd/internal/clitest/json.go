package clitest

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// json checks fields of a document. The key of a list or an object gives its length.
func (s script) json(args []string) {
	decoder := json.NewDecoder(strings.NewReader(s.ReadFile(args[0])))
	decoder.UseNumber()
	var document any
	s.Check(decoder.Decode(&document))
	if decoder.More() {
		s.Fatalf("%s has more than one document", args[0])
	}
	fields := map[string]string{}
	s.flatten(fields, "", document)
	for _, arg := range args[1:] {
		key, want, _ := strings.Cut(arg, "=")
		if got, ok := fields["."+key]; !ok || got != want {
			s.Fatalf("%s is %q, want %q", key, got, want)
		}
	}
}

func (s script) flatten(fields map[string]string, key string, value any) {
	switch value := value.(type) {
	case nil:
		s.Fatalf("%s is null", key)
	case map[string]any:
		fields[key] = strconv.Itoa(len(value))
		for name, v := range value {
			s.flatten(fields, key+"."+name, v)
		}
	case []any:
		fields[key] = strconv.Itoa(len(value))
		for i, v := range value {
			s.flatten(fields, key+"."+strconv.Itoa(i), v)
		}
	default:
		fields[key] = fmt.Sprint(value)
	}
}
