package config

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// MaxMembers is the size of the largest group.
const MaxMembers = 15

var memberIDForm = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]{0,252}$`)

// Loopback reports whether a host, or a host:port, is sure to be this machine. It looks no name up.
func Loopback(address string) bool {
	if host, _, err := net.SplitHostPort(address); err == nil {
		address = host
	}
	ip, err := netip.ParseAddr(address)
	return err == nil && ip.IsLoopback() || strings.EqualFold(address, "localhost")
}

// parseMemberID takes any host name, and like one ignores letter case.
func parseMemberID(text string) (string, *Error) {
	if id := strings.ToLower(text); memberIDForm.MatchString(id) {
		return id, nil
	}
	return "", badValue(text, "is not a member's id", "use letters, digits, dashes, dots and underscores, as in a host name")
}

func parsePeer(text string) (string, *Error) {
	if _, err := parseAddress(text); err != nil {
		return "", err
	}
	host, port, _ := net.SplitHostPort(strings.ToLower(text))
	number, _ := strconv.Atoi(port)
	if ip, _ := netip.ParseAddr(host); host == "" || len(host) > 253 || ip.IsUnspecified() || number == 0 {
		return "", badValue(text, "is not an address that others can dial", "write the member's own host and a fixed port")
	}
	return net.JoinHostPort(host, strconv.Itoa(number)), nil
}

func parseURL(text string) (string, *Error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return "", badValue(text, "is not an http or https URL", "write it as in https://host:50091")
	}
	base := u.Scheme + "://" + u.Host
	if !strings.EqualFold(base, strings.TrimSuffix(text, "/")) {
		return "", mistake("the URL has more than a host and a port", "remove its path, query or user")
	}
	if _, err := parsePeer(net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "443"))); err != nil {
		return "", err
	}
	if u.Scheme == "http" && !Loopback(u.Hostname()) {
		return "", badValue(text, "would send the token in the clear", "use https off loopback, and set web.tls_cert and web.tls_key")
	}
	return strings.ToLower(base), nil
}

// Clean checks a member as it would one in a file, and returns its usual spelling.
func (m RaftMember) Clean() (RaftMember, error) {
	id, idErr := parseMemberID(m.ID)
	address, addressErr := parsePeer(m.Address)
	base, urlErr := parseURL(m.URL)
	if err := cmp.Or(idErr, addressErr, urlErr); err != nil {
		return RaftMember{}, err
	}
	return RaftMember{ID: id, Address: address, URL: base}, nil
}

// together refuses a section that gives only some of the keys.
func (g givenKeys) together(section string, keys ...string) *Error {
	has := func(key string) bool { return g.has(join(section, key)) }
	set := slices.IndexFunc(keys, has)
	for _, key := range keys {
		if set >= 0 && !has(key) {
			return g.blame(join(section, keys[set]), mistake("is set without "+key, "set all of "+strings.Join(keys, ", ")+", or none"))
		}
	}
	return nil
}

// checkWeb lets any listen address pass: without TLS and a token, it still serves metrics and health.
func (c *Config) checkWeb(given givenKeys) *Error {
	return given.together("web", "tls_cert", "tls_key")
}

func (c *Config) checkStandIn(given givenKeys) *Error {
	s := c.StandIn
	_, text, _ := net.SplitHostPort(s.Listen)
	port, _ := strconv.Atoi(text)
	switch {
	case s == StandIn{}:
	case s.Listen == "":
		return given.blame("stand_in", mistake("has no listen", "set it to an address such as 0.0.0.0:9876, or remove the section"))
	case port < 1024: // Clients skip SASL on such a port.
		return given.blame("stand_in.listen", badValue(s.Listen, "needs a fixed port of 1024 or more", "use one such as 9876"))
	}
	return nil
}

func (c *Config) checkRaft(given givenKeys) *Error {
	r := c.Raft
	if err := given.together("raft", "tls_cert", "tls_key", "tls_ca"); err != nil {
		return err
	}
	switch {
	case len(r.Members) == 0 && (r.ID != "" || r.Listen != "" || r.Join || r.TLSCert != ""):
		return given.blame("raft", mistake("has no members", "list them under raft.members, or remove the section to run alone"))
	case len(r.Members) == 0:
		return nil
	case len(r.Members) > MaxMembers:
		return given.blame("raft.members", mistake(fmt.Sprintf("lists more than %d members", MaxMembers), "use three or five"))
	}
	for i, m := range r.Members {
		key := index("raft.members", i)
		for _, earlier := range r.Members[:i] {
			switch {
			case m.ID == earlier.ID:
				return given.blame(key+".id", badValue(m.ID, "is another member's id", "give each its own"))
			case m.Address == earlier.Address:
				return given.blame(key+".address", badValue(m.Address, "is also the address of "+earlier.ID, "give each its own"))
			}
		}
	}
	if err := r.checkExposure(); err != nil {
		return given.blame(err.Key, err)
	}
	if c.Web.TokenFile == "" {
		return given.blame("raft.members", mistake("a group needs web.token_file", "set it to a file that holds the same secret on every member"))
	}
	return nil
}

func (r Raft) checkExposure() *Error {
	if r.TLSCert != "" {
		return nil
	}
	const cause, next = "is off loopback, where Raft needs mutual TLS", "set raft.tls_cert, tls_key and tls_ca"
	if r.Listen != "" && !Loopback(r.Listen) {
		return badValue(r.Listen, cause, next).at(0, "raft.listen")
	}
	for i, m := range r.Members {
		if !Loopback(m.Address) {
			return badValue(m.Address, cause, next).at(0, index("raft.members", i)+".address")
		}
	}
	return nil
}

// Self returns this host's entry among the members, and the address to bind. Parsing cannot check
// that there is one, since raidshell reads the same file on other hosts. Any error is an *Error.
func (r Raft) Self() (self RaftMember, listen string, err error) {
	if err := r.checkExposure(); err != nil {
		return RaftMember{}, "", err
	}
	id, what := r.ID, "is"
	if id == "" {
		id, _ = os.Hostname() // With no name, no member matches.
		what = "is the host's name, and is"
	}
	var ids []string
	for _, m := range r.Members {
		if strings.EqualFold(m.ID, id) {
			return m, cmp.Or(r.Listen, m.Address), nil
		}
		ids = append(ids, m.ID)
	}
	next := "set raft.id to one of " + strings.Join(ids, ", ") + ", or list this RaidNode there"
	return RaftMember{}, "", badValue(id, what+" not among raft.members", next).at(0, "raft.id")
}

// RaidNodeURLs is where clients find the RaidNodes.
func (c *Config) RaidNodeURLs() (urls []string) {
	for _, m := range c.Raft.Members {
		urls = append(urls, m.URL)
	}
	switch {
	case len(urls) > 0:
		return urls
	case c.Web.URL != "":
		return []string{c.Web.URL}
	case c.Web.TLSCert != "":
		return []string{"https://" + reachable(c.Listen)}
	}
	return []string{"http://" + reachable(c.Listen)}
}

// reachable turns an address that stands for every interface into the loopback's.
func reachable(listen string) string {
	host, port, err := net.SplitHostPort(listen)
	if ip, _ := netip.ParseAddr(host); err == nil && (host == "" || ip.IsUnspecified()) {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return listen
}
