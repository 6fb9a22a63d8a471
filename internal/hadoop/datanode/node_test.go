package datanode

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/conf"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

func TestTheRackIsLookedUpAsHadoopWould(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"rack.sh": "#!/bin/sh\necho /of/$1\n", "table": "# 10.0.0.1 /no\n10.0.0.1\t/by-ip\r\nhost  /by-name\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	table := conf.Conf{"net.topology.node.switch.mapping.impl": "org.apache.hadoop.net.TableMapping", "net.topology.table.file.name": filepath.Join(dir, "table")}
	for _, c := range []struct {
		conf           conf.Conf
		ip, host, want string
	}{
		{conf.Conf{"net.topology.script.file.name": "rack.sh"}, "10.0.0.1", "host", "/of/10.0.0.1"},
		{conf.Conf{"net.topology.script.file.name": "/not/here"}, "10.0.0.1", "host", ""},
		{conf.Conf{}, "10.0.0.1", "host", ""},
		{table, "10.0.0.1", "other", "/by-ip"}, {table, "10.0.0.2", "host", "/by-name"}, {table, "10.0.0.2", "other", ""},
	} {
		if got := (&Node{opts: Options{Conf: c.conf, ConfDir: dir}}).lookUpRack(t.Context(), c.ip, c.host); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestNoHostTakesEveryPlace(t *testing.T) {
	d, greedy, other := newDoor(nil, nil, Options{Connections: 8}), netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	fill := func(host netip.Addr) (taken int) {
		for d.admit(host) {
			taken++
		}
		return taken
	}
	if first, second := fill(greedy), fill(other); first != 6 || second != 2 {
		t.Errorf("they took %d and %d places", first, second)
	}
	d.dismiss(greedy)
	if again := fill(other); again != 1 {
		t.Errorf("%d places came free", again)
	}
}

func TestANameNodeIsToldOfChangesOrOfAll(t *testing.T) {
	n, err := New(Options{Listen: "127.0.0.1:9876"})
	if err != nil {
		t.Fatal(err)
	}
	s := &session{node: n}
	n.sessions = append(n.sessions, s)
	n.Change([]store.Offer{{ID: storages}, {ID: 2 * storages}}, nil)
	n.Change(nil, []uint64{storages})
	_, changed, whole := s.takeUntold(0, false)
	for _, c := range changed {
		if withdrawn := c.GetBlock().GetId() == storages; withdrawn != (c.GetStatus() == statusDeleted) {
			t.Errorf("it is told %v", c)
		}
	}
	if len(changed) != 2 || whole {
		t.Errorf("it is told %v, of all: %v", changed, whole)
	}
	for i := range maxChanges + 1 {
		n.Change([]store.Offer{{ID: uint64(10+i) * storages}}, nil)
	}
	if all, _, whole := s.takeUntold(0, false); !whole || len(all) != maxChanges+2 {
		t.Errorf("it is told of %d blocks, as all: %v", len(all), whole)
	}
}

func TestNoReaderBorrowsOurAddress(t *testing.T) {
	files, withRules := conf.Conf{"a": "b"}, conf.Conf{"dfs.web.authentication.host.allow.rules": "*,10.0.0.0/8,/"}
	for _, c := range []struct {
		status int
		conf   conf.Conf
		want   bool
	}{
		{http.StatusOK, nil, true}, {http.StatusOK, files, true}, {http.StatusNotFound, nil, false}, {http.StatusNotFound, withRules, true},
		{http.StatusUnauthorized, nil, true}, {http.StatusUnauthorized, files, false}, {http.StatusUnauthorized, withRules, true},
	} {
		var asked atomic.Int32
		dataNode := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			asked.Add(1)
			w.WriteHeader(c.status)
		}))
		f := newForwarder(&Node{opts: Options{Conf: c.conf}})
		for range 2 {
			if got := f.judgesAddresses(t.Context(), dataNode.URL); got != c.want || asked.Load() > 1 {
				t.Errorf("%+v: got %v, after %d questions", c, got, asked.Load())
			}
		}
		dataNode.Close()
	}
}
