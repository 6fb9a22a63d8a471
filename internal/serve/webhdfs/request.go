package webhdfs

import (
	"net/url"
	"path"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Prefix is where the paths of requests begin.
const Prefix = "/webhdfs/v1"

// fileIDHeader lets a client tell that its pins were understood: Hadoop would ignore them.
const fileIDHeader = "X-Hdfsraid-File-Id"

// attrParameter is the one parameter that may be given many times.
const attrParameter = "xattr.name"

// The limits on a request, which docs/webhdfs.md states. Those on paths are HDFS's own.
const (
	maxPathLength = 8000
	maxPathDepth  = 1000
	maxValueBytes = 4 << 10
	maxParameters = 64
)

// A request is what a URL asks for.
type request struct {
	op, path    string
	parameters  map[string]string // By name in lower case.
	wantedAttrs []string
}

func parseRequest(u *url.URL) (request, error) {
	name, err := parsePath(u.Path)
	if err != nil {
		return request{}, err
	}
	parameters, attrs, err := parseQuery(u.RawQuery)
	return request{op: strings.ToUpper(parameters["op"]), path: name, parameters: parameters, wantedAttrs: attrs}, err
}

func parsePath(text string) (string, error) {
	text, ok := strings.CutPrefix(text, Prefix)
	switch {
	case !ok || text != "" && text[0] != '/':
		return "", badRequest.errorf("the path must begin with %s/", Prefix)
	case !utf8.ValidString(text):
		return "", badRequest.errorf("the path is not UTF-8")
	case utf8.RuneCountInString(text) > maxPathLength || strings.Count(text, "/") > maxPathDepth:
		return "", badRequest.errorf("the path has more than %d characters or %d levels", maxPathLength, maxPathDepth)
	}
	for name := range strings.SplitSeq(text, "/") {
		if name == "." || name == ".." {
			return "", badRequest.errorf("the path has %q in it; give it in full", name)
		}
	}
	return path.Clean("/" + text), nil
}

// parseQuery never quotes a value, which may be a token.
func parseQuery(text string) (parameters map[string]string, attrs []string, _ error) {
	if strings.Count(text, "&") >= maxParameters {
		return nil, nil, badRequest.errorf("there are more than %d parameters", maxParameters)
	}
	values, err := url.ParseQuery(text)
	if err != nil {
		return nil, nil, badRequest.errorf("the query is malformed; percent-encode its values")
	}
	parameters = map[string]string{}
	for name, list := range values {
		name = strings.ToLower(name)
		for _, value := range list {
			if earlier, seen := parameters[name]; seen && earlier != value && name != attrParameter {
				return nil, nil, badRequest.errorf("the parameter %.40q is given twice, with different values", name)
			}
			if len(value) > maxValueBytes {
				return nil, nil, badRequest.errorf("the parameter %.40q is longer than %d bytes", name, maxValueBytes)
			}
			parameters[name] = value
			if name == attrParameter && value != "" {
				attrs = append(attrs, value)
			}
		}
	}
	return parameters, attrs, nil
}

// text returns a parameter. Hadoop's clients write "null" for one that is not set.
func (r request) text(name string) string {
	if value := r.parameters[name]; value != "null" {
		return value
	}
	return ""
}

// A span is what OPEN asks for. What was not given is nil.
type span struct {
	offset, length      *int64
	inode, block, stamp *int64
	noRedirect          bool
}

func (r request) span() (s span, err error) {
	for name, into := range map[string]**int64{"offset": &s.offset, "length": &s.length, "fileid": &s.inode, "blockid": &s.block, "genstamp": &s.stamp} {
		if r.text(name) == "" {
			continue
		}
		n, err := strconv.ParseInt(r.text(name), 10, 64)
		if err != nil || n < 0 && name != "blockid" {
			return s, invalid(name, "a whole number from 0 up")
		}
		*into = &n
	}
	s.noRedirect, err = r.flag("noredirect")
	return s, err
}

func (r request) flag(name string) (bool, error) {
	switch strings.ToLower(r.text(name)) {
	case "true":
		return true, nil
	case "false", "":
		return false, nil
	}
	return false, invalid(name, "true or false")
}

func invalid(parameter, wanted string) *Error {
	return badRequest.errorf("Invalid value for webhdfs parameter %q: give %s", parameter, wanted)
}
