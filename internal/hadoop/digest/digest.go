// Package digest is the SASL mechanism DIGEST-MD5 (RFC 2831), with which
// Hadoop checks tokens. The mechanism is obsolete, but stock Hadoop offers no other for them.
package digest

import (
	"crypto/hmac"
	"crypto/md5"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A QOP is a quality of protection.
type QOP string

// Hadoop's settings call these authentication, integrity and privacy.
const (
	Auth      QOP = "auth"
	Integrity QOP = "auth-int"
	Privacy   QOP = "auth-conf"
)

// ParseProtection reads a setting such as "privacy,integrity". An empty one gives nil.
func ParseProtection(setting string) ([]QOP, error) {
	var levels []QOP
	for _, name := range splitList(setting) {
		qop, ok := map[string]QOP{"authentication": Auth, "integrity": Integrity, "privacy": Privacy}[name]
		if !ok {
			return nil, fmt.Errorf("%q is no level of protection; use authentication, integrity or privacy", name)
		}
		levels = append(levels, qop)
	}
	return levels, nil
}

// soundCiphers leaves out single DES and the shortened keys of RC4, which protect nothing.
var soundCiphers = []string{"3des", "rc4"}

// ErrProtection means that the server offers no protection that the client accepts.
var ErrProtection = errors.New("no common level of protection")

// A Client makes one exchange: Respond, then Verify.
type Client struct {
	Username string
	Password string
	URI      string // Protocol and server name, such as "hdfs/0" or "/default".
	Accept   []QOP  // In order of preference. No other level is ever used.
	Cipher   string // For Privacy: "3des" or "rc4". Empty takes either, in that order.

	cnonce  string
	authzid string // Whom it asks to act as. Java's client names itself, and ours names nobody.
	session [md5.Size]byte
	proof   string // What the server must answer.
	qop     QOP
	cipher  string
	maxbuf  int
}

// Format keeps the password out of logs.
func (Client) Format(f fmt.State, _ rune) { fmt.Fprint(f, "DIGEST-MD5 client") }

// Respond answers the server's challenge.
func (c *Client) Respond(challenge []byte) ([]byte, error) {
	offer, err := parseDirectives(challenge)
	if err != nil {
		return nil, err
	}
	nonce, realm := offer["nonce"], offer["realm"]
	if nonce == "" || !strings.EqualFold(offer["algorithm"], "md5-sess") {
		return nil, fmt.Errorf("%w: it lacks a nonce or the algorithm md5-sess", errMalformed)
	}
	if err := c.choose(offer); err != nil {
		return nil, err
	}
	if c.cnonce == "" {
		c.cnonce = rand.Text()
	}
	c.begin(realm, nonce)

	response := fmt.Appendf(nil, "username=%s,realm=%s,nonce=%s,nc=00000001,cnonce=%s,digest-uri=%s,maxbuf=%d,response=%s,qop=%s",
		quote(c.Username), quote(realm), quote(nonce), quote(c.cnonce), quote(c.URI), MaxWrapped, c.sign("AUTHENTICATE", nonce), c.qop)
	if strings.EqualFold(offer["charset"], "utf-8") {
		response = append(response, ",charset=utf-8"...)
	}
	if c.qop == Privacy {
		response = append(response, ",cipher="+quote(c.cipher)...)
	}
	return response, nil
}

// begin derives what both sides know once they have each other's nonces.
func (c *Client) begin(realm, nonce string) {
	secret := md5.Sum([]byte(c.Username + ":" + realm + ":" + c.Password))
	parts := []string{string(secret[:]), nonce, c.cnonce}
	if c.authzid != "" {
		parts = append(parts, c.authzid)
	}
	c.session = md5.Sum([]byte(strings.Join(parts, ":")))
	c.proof = c.sign("", nonce)
}

func (c *Client) choose(offer map[string]string) error {
	levels := splitList(offer["qop"])
	if len(levels) == 0 {
		levels = []string{string(Auth)}
	}
	i := slices.IndexFunc(c.Accept, func(q QOP) bool { return slices.Contains(levels, string(q)) })
	if i < 0 {
		return fmt.Errorf("%w: the server offers %.40q and we accept %q", ErrProtection, levels, c.Accept)
	}
	c.qop = c.Accept[i]
	if err := c.takeMaxbuf(offer); err != nil || c.qop != Privacy {
		return err
	}
	offered := splitList(offer["cipher"])
	for _, name := range soundCiphers {
		if (c.Cipher == "" || strings.EqualFold(c.Cipher, name)) && slices.Contains(offered, name) {
			c.cipher = name
			return nil
		}
	}
	return fmt.Errorf("%w: the server's ciphers are %.40q; set it up for 3des or rc4", ErrProtection, offered)
}

// takeMaxbuf notes the longest message that the other side takes.
func (c *Client) takeMaxbuf(directives map[string]string) error {
	c.maxbuf = MaxWrapped
	if text, ok := directives["maxbuf"]; ok {
		n, err := strconv.Atoi(text)
		if err != nil || n <= maxOverhead {
			return fmt.Errorf("%w: a bad maxbuf", errMalformed)
		}
		c.maxbuf = min(n, MaxWrapped)
	}
	return nil
}

func (c *Client) sign(method, nonce string) string {
	request := method + ":" + c.URI
	if c.qop != Auth {
		request += ":" + strings.Repeat("0", 32)
	}
	hashed := md5.Sum([]byte(request))
	sum := md5.Sum(fmt.Appendf(nil, "%x:%s:00000001:%s:%s:%x", c.session, nonce, c.cnonce, c.qop, hashed))
	return hex.EncodeToString(sum[:])
}

// QOP is the level that Respond chose.
func (c *Client) QOP() QOP { return c.qop }

// Verify checks the server's proof that it knows the password too. It returns the layer that
// protects all later messages, which is nil at the level Auth.
func (c *Client) Verify(final []byte) (*Layer, error) {
	answer, err := parseDirectives(final)
	if err != nil {
		return nil, err
	}
	if c.proof == "" || !hmac.Equal([]byte(answer["rspauth"]), []byte(c.proof)) {
		return nil, errors.New("the server did not prove that it knows the secret")
	}
	if c.qop == Auth {
		return nil, nil
	}
	return newLayer(c.session, c.cipher, c.maxbuf, toServer, toClient)
}
