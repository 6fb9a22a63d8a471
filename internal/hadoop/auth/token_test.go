package auth

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"testing"
)

const (
	// These hold one token: identifier "\x00\x03ann", password "pw", kind K and service S.
	writableFile = "HDTS\x00\x01\x01a\x05\x00\x03ann\x02pw\x01K\x01S\x00"
	protobufFile = "HDTS\x01\x18\x0a\x16\x0a\x01a\x12\x11\x0a\x05\x00\x03ann\x12\x02pw\x1a\x01K\x22\x01S"
)

func TestTokenFiles(t *testing.T) {
	want := []Token{{[]byte("\x00\x03ann"), []byte("pw"), "K", "S"}}
	for _, file := range []string{writableFile, protobufFile} {
		if got, ok := parseTokenFile([]byte(file)); !ok || !reflect.DeepEqual(got, want) || got[0].Owner() != "ann" {
			t.Errorf("%q: got %v, %v", file, got, ok)
		}
		for _, bad := range []string{file[:len(file)-2], "HDTS\x02" + file[5:], "", "HDTS\x00\x01\x88\x7f\xff\xff\xff\xff\xff\xff\xff"} {
			if _, ok := parseTokenFile([]byte(bad)); ok {
				t.Errorf("%q is accepted", bad)
			}
		}
	}
}

func TestTokenText(t *testing.T) {
	token := Token{bytes.Repeat([]byte{0xFF}, 300), bytes.Repeat([]byte{1}, 128), KindHDFS, "ha-hdfs:main"}
	text := token.Encode()
	if raw, _ := base64.RawURLEncoding.DecodeString(text); !bytes.HasPrefix(raw, []byte{0x8E, 1, 44, 0xFF}) {
		t.Errorf("a length of 300 is written as %x", raw[:4])
	}
	if got, err := ParseToken(text); err != nil || !reflect.DeepEqual(got, token) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, bad := range []string{"", text[:40], text + "AAAA", "*" + text, Token{Password: make([]byte, maxTokenText)}.Encode()} {
		if _, err := ParseToken(bad); err == nil {
			t.Errorf("%.50q is accepted", bad)
		}
	}
}

func TestSecretsAreNotPrinted(t *testing.T) {
	secret := []byte("zzzz")
	layer, _ := layers(t, ciphers()[0], 0)
	layer.key.KeyValue = secret
	token, login := Token{Identifier: secret, Password: secret}, &Login{tickets: map[string]*ticket{"a": {key: layer.key}}}
	for _, v := range []any{token, &token, struct{ T []Token }{[]Token{token}}, login, layer, &GSSAPI{sessionKey: layer.key}} {
		var out bytes.Buffer
		fmt.Fprintf(&out, "%v %+[1]v %#[1]v %[1]s %[1]x %[1]d", v)
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
		if err := json.NewEncoder(&out).Encode(v); err != nil {
			t.Error(err)
		}
		for _, spelling := range []string{"zzzz", "122 122", "7a7a", "0x7a", "enp6"} {
			if strings.Contains(out.String(), spelling) {
				t.Errorf("%T shows its secret: %s", v, &out)
			}
		}
	}
}

func FuzzTokens(f *testing.F) {
	f.Add([]byte(writableFile))
	f.Add([]byte(protobufFile))
	f.Add([]byte(writableFile[8:21]))
	f.Fuzz(func(t *testing.T, raw []byte) {
		tokens, _ := parseTokenFile(raw)
		if token, err := ParseToken(base64.RawURLEncoding.EncodeToString(raw)); err == nil {
			tokens = append(tokens, token)
		}
		for _, token := range tokens {
			again, err := ParseToken(token.Encode())
			if len(raw) < maxTokenText/2 && (err != nil || again.Encode() != token.Encode() || again.Owner() != token.Owner()) {
				t.Errorf("%v came back as %v, %v", token, again, err)
			}
		}
	})
}
