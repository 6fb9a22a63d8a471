package auth

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
)

// readKrb5Conf reads a list of files. Unless it is the only one that was named, a file may be
// absent: DNS can tell where the KDCs are.
func readKrb5Conf(paths string) (*profile, error) {
	paths = cmp.Or(paths, os.Getenv("KRB5_CONFIG"))
	list := filepath.SplitList(cmp.Or(paths, "/etc/krb5.conf"))
	p := newProfile()
	for place, path := range list {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) && path != paths {
			continue
		}
		p.place = place
		if err := p.read(path); err != nil {
			return nil, fmt.Errorf("read Kerberos's configuration: %s; check cluster.krb5_conf or $KRB5_CONFIG, and that kinit accepts it", err.Error())
		}
	}
	return p, nil
}

// config gives the library the settings that matter here. As in kinit, a number that cannot be
// read leaves its default in place.
func (p *profile) config() *config.Config {
	krb5 := config.New()
	d := &krb5.LibDefaults
	d.DefaultRealm = p.setting("default_realm")
	d.DefaultTktEnctypeIDs, d.DefaultTGSEnctypeIDs = ciphers(), ciphers()
	useDNS := cmp.Or(p.setting("dns_lookup_kdc"), p.setting("dns_fallback"), "true")
	d.DNSLookupKDC = slices.Contains([]string{"y", "yes", "t", "true", "1", "on"}, strings.ToLower(useDNS))
	d.Clockskew = cmp.Or(krb5Duration(p.setting("clockskew")), d.Clockskew)
	d.TicketLifetime = cmp.Or(krb5Duration(p.setting("ticket_lifetime")), d.TicketLifetime)
	if limit, err := strconv.Atoi(p.setting("udp_preference_limit")); err == nil && limit >= 0 {
		d.UDPPreferenceLimit = max(limit, 1) // The library's word for TCP is 1.
	}
	for key, values := range p.values {
		switch names := strings.Split(key, "\n"); {
		case len(names) == 3 && names[0] == "realms" && names[2] == "kdc":
			krb5.Realms = append(krb5.Realms, config.Realm{Realm: names[1], KDC: kdcAddresses(values)})
		case len(names) == 2 && names[0] == "domain_realm":
			domain := strings.ToLower(names[1])
			krb5.DomainRealm[domain] = firstWord(values[0])
			if p.all("domain_realm", "."+names[1]) == nil { // A host's name covers those below it too.
				krb5.DomainRealm["."+domain] = firstWord(values[0])
			}
		}
	}
	return krb5
}

// trustPath returns the realms that capaths puts between two, in order.
func (p *profile) trustPath(from, to string) []string {
	path := strings.Fields(strings.Join(p.all("capaths", from, to), " "))
	return slices.DeleteFunc(path, func(realm string) bool { return realm == "." })
}

// firstWord drops a comment after a value.
func firstWord(value string) string {
	if end := strings.IndexAny(value, " \t#;*"); end >= 0 {
		return value[:end]
	}
	return value
}

func kdcAddresses(values []string) (addresses []string) {
	for _, value := range values {
		address := firstWord(value)
		if _, _, err := net.SplitHostPort(address); err != nil {
			address = net.JoinHostPort(strings.Trim(address, "[]"), "88")
		}
		addresses = append(addresses, address)
	}
	return addresses
}

// Each of these captures days, hours, minutes and seconds.
var durationForms = []*regexp.Regexp{
	regexp.MustCompile(`^(?:(\d{1,5})d)?(?:(\d{1,6})h)?(?:(\d{1,7})m)?(?:(\d{1,9})s?)?$`),
	regexp.MustCompile(`^(?:(\d{1,5})-)?(\d{1,6}):(\d\d?)(?::(\d\d?))?$`),
}

// krb5Duration returns zero for what is no duration.
func krb5Duration(text string) time.Duration {
	for _, form := range durationForms {
		parts := form.FindStringSubmatch(strings.Join(strings.Fields(text), ""))
		if parts == nil {
			continue
		}
		var seconds int64
		for i, unit := range []int64{24 * 3600, 3600, 60, 1} {
			n, _ := strconv.ParseInt(parts[i+1], 10, 64)
			seconds += n * unit
		}
		return time.Duration(min(seconds, 1<<31-1)) * time.Second
	}
	return 0
}

// ciphers leaves out the older ones, which are broken, and wrap messages in another format.
func ciphers() []int32 {
	return []int32{
		etypeID.AES256_CTS_HMAC_SHA1_96, etypeID.AES128_CTS_HMAC_SHA1_96,
		etypeID.AES256_CTS_HMAC_SHA384_192, etypeID.AES128_CTS_HMAC_SHA256_128,
	}
}
