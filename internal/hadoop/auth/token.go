// Package auth holds what proves an identity to Hadoop: Kerberos logins and delegation tokens.
package auth

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// KindHDFS is the kind of a NameNode's delegation token.
const KindHDFS = "HDFS_DELEGATION_TOKEN"

const (
	maxTokenText = 64 << 10
	maxFileBytes = 4 << 20 // Of a token file, a keytab, a ticket cache or krb5.conf.
)

var errNotToken = errors.New("this is not a delegation token; get one with hdfs fetchdt or GETDELEGATIONTOKEN")

// A Token is a delegation token. Printing or logging one shows only its kind and its service.
type Token struct {
	Identifier, Password []byte
	Kind, Service        string
}

// ParseToken reads a token as URLs carry it, in up to 64 KiB. Only its issuer can tell whether
// it is valid.
func ParseToken(urlSafe string) (Token, error) {
	if len(urlSafe) > maxTokenText {
		return Token{}, fmt.Errorf("%w (it is longer than %d KiB)", errNotToken, maxTokenText>>10)
	}
	raw, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(urlSafe), "="))
	r := writable{rest: raw}
	t := r.token()
	if err != nil || r.broken || len(r.rest) > 0 {
		return Token{}, errNotToken
	}
	return t, nil
}

// Encode is the inverse of ParseToken. Its result is a secret.
func (t Token) Encode() string {
	var b []byte
	for _, field := range [][]byte{t.Identifier, t.Password, []byte(t.Kind), []byte(t.Service)} {
		b = appendField(b, field)
	}
	return base64.RawURLEncoding.EncodeToString(b)
}

// Owner returns the user or principal that the token claims to stand for, or "".
func (t Token) Owner() string {
	r := writable{rest: t.Identifier}
	if version := r.count(); version != 0 {
		return ""
	}
	return string(r.field())
}

func (t Token) String() string { return fmt.Sprintf("token of kind %q for %q", t.Kind, t.Service) }

// Format hides the secret from every verb.
func (t Token) Format(f fmt.State, _ rune) { fmt.Fprint(f, t.String()) }

// LogValue hides the secret from logs.
func (t Token) LogValue() slog.Value { return slog.StringValue(t.String()) }

// MarshalText hides the secret from JSON.
func (t Token) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// TokenFromWire converts a token that a server sent.
func TokenFromWire(t *pb.Delegation) Token {
	return Token{Identifier: t.GetIdentifier(), Password: t.GetPassword(), Kind: t.GetKind(), Service: t.GetService()}
}

// ReadTokenFile reads a file of up to 4 MiB, in either format of YARN and hdfs fetchdt.
func ReadTokenFile(path string) ([]Token, error) {
	raw, err := readFile(path)
	if err != nil {
		return nil, fmt.Errorf("read the token file: %s", err.Error())
	}
	tokens, ok := parseTokenFile(raw)
	if !ok {
		return nil, fmt.Errorf("%s is not a token file of a known version; write it again with hdfs fetchdt", path)
	}
	return tokens, nil
}

// parseTokenFile stands in for that of colinmarc/hdfs, which refuses the format that hadoop dtutil
// writes by default, and panics on some damaged files.
func parseTokenFile(raw []byte) (tokens []Token, ok bool) {
	switch string(raw[:min(5, len(raw))]) {
	case "HDTS\x00":
		r := writable{rest: raw[5:]}
		for n := r.count(); n > 0 && !r.broken; n-- {
			r.field() // Its alias.
			tokens = append(tokens, r.token())
		}
		return tokens, !r.broken
	case "HDTS\x01":
		var file pb.DelegationFile
		body, n := protowire.ConsumeBytes(raw[5:])
		if n < 0 || proto.Unmarshal(body, &file) != nil {
			return nil, false
		}
		for _, entry := range file.GetEntries() {
			tokens = append(tokens, TokenFromWire(entry.GetToken()))
		}
		return tokens, true
	}
	return nil, false
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if len(raw) > maxFileBytes {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, maxFileBytes>>20)
	}
	return raw, err
}
