package digest

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// ErrWrongPassword means that the client does not know the secret that goes with its name.
var ErrWrongPassword = errors.New("the client did not prove that it knows the secret")

// A Server makes one exchange: Challenge, then Accept.
type Server struct {
	Realm, URI string
	Offer      []QOP  // No other level is ever used.
	Cipher     string // For Privacy: "3des" or "rc4". Empty offers both.
	// Password gives the secret that goes with a name.
	Password func(username string) (string, error)

	nonce string
	qop   QOP
}

// Challenge opens the exchange.
func (s *Server) Challenge() []byte {
	s.nonce = rand.Text()
	var levels []string
	for _, level := range s.Offer {
		levels = append(levels, string(level))
	}
	challenge := fmt.Appendf(nil, "realm=%s,nonce=%s,qop=%s,charset=utf-8,algorithm=md5-sess", quote(s.Realm), quote(s.nonce), quote(strings.Join(levels, ",")))
	if slices.Contains(s.Offer, Privacy) {
		challenge = append(challenge, ",cipher="+quote(strings.Join(s.ciphers(), ","))...)
	}
	return challenge
}

func (s *Server) ciphers() []string {
	if name := strings.ToLower(s.Cipher); slices.Contains(soundCiphers, name) {
		return []string{name}
	}
	return soundCiphers
}

// Accept checks the client's response. It returns the server's own proof, and the layer that protects
// all later messages, which is nil at the level Auth.
func (s *Server) Accept(response []byte) (proof []byte, _ *Layer, _ error) {
	said, err := parseDirectives(response)
	if err != nil {
		return nil, nil, err
	}
	// The server works out what an honest client would have sent.
	c := Client{Username: said["username"], URI: said["digest-uri"], cnonce: said["cnonce"], authzid: said["authzid"], qop: cmp.Or(QOP(strings.ToLower(said["qop"])), Auth)}
	if c.qop == Privacy {
		c.cipher = strings.ToLower(said["cipher"])
	}
	switch {
	case s.nonce == "" || said["nonce"] != s.nonce || c.cnonce == "" || !strings.EqualFold(c.URI, s.URI):
		return nil, nil, fmt.Errorf("%w: it answers some other challenge", errMalformed)
	case !slices.Contains(s.Offer, c.qop), c.qop == Privacy && !slices.Contains(s.ciphers(), c.cipher):
		return nil, nil, fmt.Errorf("%w: the client chose what was not on offer", ErrProtection)
	}
	if err := c.takeMaxbuf(said); err != nil {
		return nil, nil, err
	}
	c.Password, err = s.Password(c.Username)
	if err != nil {
		return nil, nil, err
	}
	c.begin(s.Realm, s.nonce)
	if !hmac.Equal([]byte(said["response"]), []byte(c.sign("AUTHENTICATE", s.nonce))) {
		return nil, nil, ErrWrongPassword
	}
	s.qop, proof = c.qop, []byte("rspauth="+c.proof)
	if c.qop == Auth {
		return proof, nil, nil
	}
	layer, err := newLayer(c.session, c.cipher, c.maxbuf, toClient, toServer)
	return proof, layer, err
}

// QOP is the level that Accept took.
func (s *Server) QOP() QOP { return s.qop }
