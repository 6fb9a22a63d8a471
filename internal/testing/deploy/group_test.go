package deploy

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

var raidNodes = []string{"raidnode1", "raidnode2", "raidnode3"}

// TestComposeNatively runs the image's files and the mounted configs as plain processes. Only
// addresses, paths and Hadoop's user are changed.
func TestComposeNatively(t *testing.T) {
	need(t, "prometheus")
	t.Parallel()
	p := loadProject(t)
	image := t.TempDir()
	run(t, p.dir+"/..", "docker/build-root", image, "v1.2.3")
	bin := image + "/fixed/usr/bin"
	checkPrograms(t, bin, "v1.2.3")
	checkStatic(t, bin+"/healthcheck")

	settings := p.hadoopSettings(t)
	for _, key := range []string{"fs.defaultFS", "dfs.namenode.name.dir", "dfs.datanode.data.dir", "net.topology.script.file.name"} {
		delete(settings, key)
	}
	hadoop := testcluster.Start(t, testcluster.Options{Racks: p.rackSizes(t), Conf: settings})
	data := make([]byte, 10<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	check(t, hadoop.Put("/data/a", data, testcluster.PutOptions{}))

	addresses := map[string]string{}
	pairs := []string{"namenode:8020", hadoop.NameNode(), "user: hadoop", "user: " + hadoop.Superuser()}
	for _, name := range raidNodes {
		for _, port := range []string{":50091", ":50092", ":9876"} {
			addresses[name+port] = ports.Address(t)
			pairs = append(pairs, name+port, addresses[name+port])
		}
	}
	onLoopback := strings.NewReplacer(pairs...)
	configs := map[string]string{}
	in := func(name, program string, args ...string) *exec.Cmd {
		cmd := command(image, bin+"/"+program, args...)
		cmd.Env = []string{"HDFSRAID_CONFIG=" + configs[name]}
		return cmd
	}
	for _, name := range raidNodes {
		dir := t.TempDir()
		text := strings.NewReplacer("0.0.0.0", name, "/var/lib/hdfsraid", dir+"/state", "\nraft:\n", "\nraft:\n  id: "+p.Services[name].Hostname+"\n").
			Replace(read(t, p.onHost(name, "/etc/hdfsraid/hdfsraid.yaml")))
		configs[name] = dir + "/hdfsraid.yaml"
		write(t, configs[name], p.onHost(name, onLoopback.Replace(text)))
		refused(t, in(name, "healthcheck"), 1, "refused")
		start(t, in(name, "raidnode"))
	}
	for _, name := range raidNodes {
		eventually(t, name+" to be healthy", func() error {
			if out, err := in(name, "healthcheck").CombinedOutput(); err != nil {
				return fmt.Errorf("%w: %s", err, out)
			}
			return nil
		})
	}

	dir, prometheus := t.TempDir(), ports.Address(t)
	write(t, dir+"/prometheus.yml", p.onHost("prometheus", onLoopback.Replace(read(t, p.onHost("prometheus", "/etc/prometheus/prometheus.yml")))))
	start(t, command(dir, "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+prometheus))

	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(read(t, p.dir+"/secrets/ca.pem")))
	token := strings.TrimSpace(read(t, p.dir+"/secrets/token"))
	eventually(t, "one leader", func() error {
		leaders := map[string]int{}
		for _, name := range raidNodes {
			var overview struct{ Group struct{ Leader string } }
			// A container asks by name, so check the certificate by name.
			secure := &tls.Config{RootCAs: roots, ServerName: name}
			if err := getJSON(secure, "https://"+addresses[name+":50091"]+"/api/v1/overview", token, &overview); err != nil {
				return err
			}
			leaders[overview.Group.Leader]++
		}
		if len(leaders) != 1 || leaders[""] > 0 {
			return fmt.Errorf("the votes are %v", leaders)
		}
		return nil
	})
	err := getJSON(&tls.Config{RootCAs: roots}, "https://"+addresses["raidnode1:50091"]+"/api/v1/overview", "", new(any))
	if err == nil || !strings.Contains(err.Error(), "401") {
		t.Errorf("with no token, got %v, want 401", err)
	}
	eventually(t, "the file to be raided", func() error {
		var stat struct{ State, Code, Reason string }
		out, _ := in("raidnode2", "raidshell", "stat", "--json", "/data/a").Output()
		if json.Unmarshal(out, &stat) != nil || stat.State != "raided" {
			return fmt.Errorf("stat gives %.300s", out)
		}
		return nil
	})
	for _, name := range raidNodes {
		output(t, in(name, "raidshell", "status"))
	}
	eventually(t, "Prometheus to scrape all three", func() error {
		var up struct{ Data struct{ Result []any } }
		err := getJSON(nil, "http://"+prometheus+"/api/v1/query?query=up==1", "", &up)
		if err == nil && len(up.Data.Result) != len(raidNodes) {
			err = fmt.Errorf("it reaches %v", up.Data.Result)
		}
		return err
	})
	var rules struct{ Data struct{ Groups []any } }
	check(t, getJSON(nil, "http://"+prometheus+"/api/v1/rules", "", &rules))
	if len(rules.Data.Groups) == 0 {
		t.Error("Prometheus loaded no rules")
	}
}

func getJSON(secure *tls.Config, url, token string, into any) error {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	answer, err := (&http.Transport{TLSClientConfig: secure, DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s", url, answer.Status)
	}
	return json.NewDecoder(answer.Body).Decode(into)
}
