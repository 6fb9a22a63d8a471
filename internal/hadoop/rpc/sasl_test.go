package rpc

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

func stepFrame(state pb.LoginStep_State, token string, methods ...*pb.LoginMethod) []byte {
	return replyFrame(saslCallID, statusOK, "", "", &pb.LoginStep{State: &state, Token: []byte(token), Methods: methods})
}

func offerToken(qop string) []byte {
	return stepFrame(pb.LoginStep_NEGOTIATE, "", &pb.LoginMethod{
		Name: new("TOKEN"), Mechanism: new("DIGEST-MD5"), Host: new("default"),
		Challenge: []byte(`realm="default",nonce="n",qop="` + qop + `",charset=utf-8,algorithm=md5-sess`),
	})
}

func tokenSecurity() Security {
	return Security{Token: &auth.Token{Identifier: []byte("id"), Password: []byte("pw")}, Protection: []auth.Protection{auth.Integrity}}
}

func TestNoDowngrade(t *testing.T) {
	success := stepFrame(pb.LoginStep_SUCCESS, "rspauth=00")
	for name, script := range map[string][]byte{
		"no security":       success,
		"only simple":       stepFrame(pb.LoginStep_NEGOTIATE, "", &pb.LoginMethod{Name: new("SIMPLE")}),
		"weaker protection": append(offerToken("auth"), success...),
		"no proof":          append(offerToken("auth-int"), success...),
	} {
		for _, allow := range []bool{false, true} {
			s := tokenSecurity()
			s.AllowSimple = allow
			address := listen(t, func(socket net.Conn) {
				defer socket.Close()
				_, _ = socket.Write(script)
				_, _ = io.Copy(io.Discard, socket)
			})
			socket, err := dial(t.Context(), address, Options{Security: s, Timeout: time.Minute}, nil)
			if err == nil {
				socket.Close()
			}
			if accepted := allow && (name == "no security" || name == "only simple"); (err == nil) != accepted || errors.Is(err, ErrRefused) == accepted {
				t.Errorf("%s, fallback %v: got %v", name, allow, err)
			}
		}
	}
}

func TestServerPrincipal(t *testing.T) {
	for _, c := range []struct{ configured, claimed, want string }{
		{"nn/_HOST@R", "nn/host.example", "nn/host.example@R"},
		{"nn/other@R", "nn/other", "nn/other@R"},
		{"nn/other@R", "dn/other", ""},
		{"nn/other@R", "nn/other@EVIL", ""},
		{"", "nn/host.example", ""},
	} {
		got, err := Security{ServerPrincipal: c.configured}.service(t.Context(), "Host.example:8020", c.claimed)
		if got != c.want || (err == nil) != (c.want != "") {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
	own := Security{ServerPrincipal: "nn/all@R", ServerPrincipals: map[string]string{"a:1": "nn/own@R"}}
	for address, name := range map[string]string{"a:1": "nn/own", "b:1": "nn/all"} {
		if got, err := own.service(t.Context(), address, name); got != name+"@R" {
			t.Errorf("%s: got %q, %v", address, got, err)
		}
	}
	for glob, want := range map[string]bool{"*": true, "{nn,hdfs}/a[0-9].?@R": true, "nn/*@S": false, "nn/a1": false, "nn/a..b@R": false, "{": false} {
		if matchesGlob(glob, "nn/a1.b@R") != want {
			t.Errorf("%s: want %v", glob, want)
		}
	}
}

// A scripted connection reads what it is given, and keeps what is written.
type scripted struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (s *scripted) Read(p []byte) (int, error)  { return s.in.Read(p) }
func (s *scripted) Write(p []byte) (int, error) { return s.out.Write(p) }

func TestAnUnprotectedExceptionIsNotBelieved(t *testing.T) {
	forged := replyFrame(1, statusError, "FileNotFoundException", "gone", nil)
	_, err := readAnswer(&wrappedConn{Conn: &scripted{in: bytes.NewReader(forged)}}, maxAnswer)
	if _, believed := errors.AsType[*RemoteError](err); believed || !errors.Is(err, errDropped) {
		t.Errorf("got %v", err)
	}
}

func TestALongStepIsRefused(t *testing.T) {
	_, _, err := handshake{Security: tokenSecurity(), socket: &scripted{in: strings.NewReader("\x00\x10\x00\x01")}}.run(t.Context())
	if !errors.Is(err, errMalformed) {
		t.Errorf("got %v", err)
	}
}

func FuzzHandshake(f *testing.F) {
	f.Add(append(offerToken("auth-int"), stepFrame(pb.LoginStep_SUCCESS, "rspauth=00")...))
	f.Add(stepFrame(pb.LoginStep_SUCCESS, ""))
	f.Fuzz(func(t *testing.T, script []byte) {
		if _, _, err := (handshake{Security: tokenSecurity(), socket: &scripted{in: bytes.NewReader(script)}}).run(t.Context()); err == nil {
			t.Error("a server that lacks the password is accepted")
		}
	})
}
