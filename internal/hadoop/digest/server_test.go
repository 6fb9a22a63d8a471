package digest

import (
	"bytes"
	"errors"
	"testing"
)

func newTestServer(offer ...QOP) *Server {
	return &Server{Realm: "0", URI: "hdfs/0", Offer: offer, Password: func(name string) (string, error) { return "secret of " + name, nil }}
}

func respondTo(t testing.TB, s *Server, password string, accept QOP) (*Client, []byte) {
	c := &Client{Username: "alice", Password: password, URI: "hdfs/0", Accept: []QOP{accept}}
	response, err := c.Respond(s.Challenge())
	if err != nil {
		t.Fatal(err)
	}
	return c, response
}

func TestAServerAgreesWithAClient(t *testing.T) {
	for _, cipher := range soundCiphers {
		s := newTestServer(Privacy, Auth)
		s.Cipher = cipher
		c, response := respondTo(t, s, "secret of alice", Privacy)
		proof, ours, err := s.Accept(response)
		if err != nil {
			t.Fatal(err)
		}
		theirs, err := c.Verify(proof)
		if err != nil || c.cipher != cipher {
			t.Fatalf("the client took %s: %v", c.cipher, err)
		}
		for _, way := range [][2]*Layer{{ours, theirs}, {theirs, ours}} {
			if got, err := way[1].Unwrap(way[0].Wrap(nil, []byte("hello"))); string(got) != "hello" {
				t.Errorf("%s: got %q, %v", cipher, got, err)
			}
		}
	}
}

func TestAServerRefuses(t *testing.T) {
	s := newTestServer(Privacy)
	_, wrong := respondTo(t, s, "a guess", Privacy)
	if _, _, err := s.Accept(wrong); !errors.Is(err, ErrWrongPassword) {
		t.Errorf("a wrong password: %v", err)
	}
	_, old := respondTo(t, s, "secret of alice", Privacy)
	s.Challenge()
	if _, _, err := s.Accept(old); !errors.Is(err, errMalformed) {
		t.Errorf("a replay: %v", err)
	}
	weak := &Client{Username: "alice", Password: "secret of alice", URI: "hdfs/0", Accept: []QOP{Auth}}
	response, err := weak.Respond(bytes.Replace(s.Challenge(), []byte(Privacy), []byte(Auth), 1))
	if _, _, refusal := s.Accept(response); err != nil || !errors.Is(refusal, ErrProtection) {
		t.Errorf("a level that was not on offer: %v, %v", err, refusal)
	}
}

func FuzzAccept(f *testing.F) {
	seeded := newTestServer(Privacy, Integrity, Auth)
	_, response := respondTo(f, seeded, "a guess", Privacy)
	f.Add(bytes.ReplaceAll(response, []byte(seeded.nonce), []byte("nonce")))
	f.Fuzz(func(t *testing.T, response []byte) {
		s := newTestServer(Privacy, Integrity, Auth)
		s.nonce = "nonce"
		if _, _, err := s.Accept(response); err == nil {
			t.Error("it was accepted with no secret")
		}
	})
}
