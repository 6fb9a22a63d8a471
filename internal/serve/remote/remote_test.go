package remote

import (
	"fmt"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/config"
)

func TestRaidNodesOf(t *testing.T) {
	for want, change := range map[string]func(*config.Config){
		"{[http://127.0.0.1:1] }": func(c *config.Config) { c.Listen = ":1" },
		"{[https://h:1] ca}":      func(c *config.Config) { c.Listen, c.Web.TLSCert, c.Web.TLSCA = "h:1", "cert", "ca" },
		"{[u] }":                  func(c *config.Config) { c.Web.URL = "u" },
		"{[a b] }":                func(c *config.Config) { c.Web.URL, c.Raft.Members = "u", []config.RaftMember{{URL: "a"}, {URL: "b"}} },
		"{[] }":                   func(c *config.Config) { c.WebHDFS.Enabled = false },
	} {
		cfg := config.Default()
		change(cfg)
		if got := RaidNodesOf(cfg); fmt.Sprintf("{%v %s}", got.URLs, got.CAFile) != want || got.guessed {
			t.Errorf("got %v, want %s", got, want)
		}
	}
	if !RaidNodesOf(config.Default()).guessed {
		t.Error("the default address is taken for one that was configured")
	}
}
