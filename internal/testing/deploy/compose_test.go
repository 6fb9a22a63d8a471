package deploy

import (
	"encoding/xml"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"
)

// A project is compose.yaml, in a copy of the source that has its secrets.
type project struct {
	dir      string // The copy of docker/.
	Services map[string]service
	Secrets  map[string]struct{ File string }
}

type service struct {
	Hostname string
	Command  []string
	Ports    []string
	Volumes  []string
	Secrets  []any // A name, or a source and a target.
	Networks struct {
		Default struct {
			Address string `yaml:"ipv4_address"`
		}
	}
}

func loadProject(t *testing.T) project {
	need(t, "openssl")
	p := project{dir: copySource(t) + "/docker"}
	run(t, p.dir, "./make-secrets")
	check(t, yaml.Unmarshal([]byte(read(t, p.dir+"/compose.yaml")), &p))
	return p
}

// mounts gives the file on the host for each path in a service's container.
func (p project) mounts(name string) map[string]string {
	mounts := map[string]string{}
	for _, volume := range p.Services[name].Volumes {
		if parts := strings.Split(volume, ":"); strings.HasPrefix(volume, ".") {
			mounts[parts[1]] = filepath.Join(p.dir, parts[0])
		}
	}
	for _, secret := range p.Services[name].Secrets {
		from, to := secret, secret
		if long, ok := secret.(map[string]any); ok {
			from, to = long["source"], long["target"]
		}
		mounts[fmt.Sprint("/run/secrets/", to)] = filepath.Join(p.dir, p.Secrets[fmt.Sprint(from)].File)
	}
	return mounts
}

// onHost rewrites a text's paths in a service's container as paths on the host.
func (p project) onHost(name, text string) string {
	var pairs []string
	for inside, outside := range p.mounts(name) {
		pairs = append(pairs, inside, outside)
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// hadoopSettings are those that the NameNode's container is given.
func (p project) hadoopSettings(t *testing.T) map[string]string {
	settings := map[string]string{}
	for _, name := range []string{"core-site.xml", "hdfs-site.xml"} {
		var site struct {
			Properties []struct {
				Name  string `xml:"name"`
				Value string `xml:"value"`
			} `xml:"property"`
		}
		check(t, xml.Unmarshal([]byte(read(t, p.onHost("namenode", "/opt/hadoop/etc/hadoop/"+name))), &site))
		for _, property := range site.Properties {
			settings[property.Name] = property.Value
		}
	}
	return settings
}

// rackSizes asks the rack script about the DataNodes' addresses.
func (p project) rackSizes(t *testing.T) []int {
	var addresses []string
	for _, s := range p.Services {
		if slices.Contains(s.Command, "datanode") {
			addresses = append(addresses, s.Networks.Default.Address)
		}
	}
	script := p.onHost("namenode", p.hadoopSettings(t)["net.topology.script.file.name"])
	sizes := map[string]int{}
	for rack := range strings.FieldsSeq(run(t, p.dir, script, addresses...)) {
		sizes[rack]++
	}
	return slices.Collect(maps.Values(sizes))
}

func TestComposeFile(t *testing.T) {
	p := loadProject(t)
	compose := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		need(t, "docker-compose")
		compose = []string{"docker-compose"}
	}
	run(t, p.dir, compose[0], append(compose[1:], "-f", "compose.yaml", "config", "-q")...)

	owners := map[string]string{}
	for name, s := range p.Services {
		for _, port := range s.Ports {
			if !strings.HasPrefix(port, "127.0.0.1:") {
				t.Errorf("%s publishes %s beyond loopback", name, port)
			}
		}
		address := s.Networks.Default.Address
		if other, taken := owners[address]; taken || address == "" {
			t.Errorf("%s has the address %q, like %q", name, address, other)
		}
		owners[address] = name
		for _, path := range p.mounts(name) {
			if info, err := os.Stat(path); err != nil {
				t.Error(err)
			} else if strings.Contains(path, "/secrets/") && info.Mode()&0o004 == 0 {
				t.Errorf("the user in %s cannot read %s", name, path)
			}
		}
	}
	if got := p.rackSizes(t); !slices.Equal(got, []int{4, 4, 4, 4}) {
		t.Errorf("got racks of %v DataNodes, want 4 of 4", got)
	}
	if got := run(t, p.dir, "hadoop/rack-of", "10.213.0.10", "*", "10.213.2.1", "10.213.0.23"); got != "/default-rack\n/default-rack\n/rack2\n/rack3" {
		t.Errorf("got the racks %q", got)
	}
}

func TestSecrets(t *testing.T) {
	p, other := loadProject(t), t.TempDir()
	token := read(t, p.dir+"/secrets/token")
	run(t, p.dir, "./make-secrets")
	if read(t, p.dir+"/secrets/token") != token {
		t.Error("a second run replaced the token")
	}
	run(t, p.dir, "./make-secrets", other)
	if read(t, other+"/token") == token {
		t.Error("two sets have one token")
	}
	if info, err := os.Stat(p.dir + "/secrets"); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the directory is not private: %v, %v", info, err)
	}
	if left, err := os.ReadDir(other); err != nil || len(left) != len(p.Secrets) {
		t.Errorf("got %v, %v; want only what compose.yaml uses", left, err)
	}
}
