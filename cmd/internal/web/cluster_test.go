package web

import (
	"context"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api/apitest"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

func (f *fixture) want(t *testing.T, line, body string, code int, text string) {
	t.Helper()
	if answer := f.call(t, line, body); answer.Code != code || !strings.Contains(answer.Body.String(), text) {
		t.Errorf("%s: got %d %.300s; want %d and %s", line, answer.Code, answer.Body, code, text)
	}
}

func TestAHungNameNodeIsA503(t *testing.T) {
	const (
		nodes = "GET /api/v1/nodes"
		file  = "GET /api/v1/file?path=/a"
		usage = "GET /api/v1/usage?path=/"
		task  = "POST /api/v1/tasks"
	)
	want := func(t *testing.T, f *fixture, text string, lines ...string) {
		t.Helper()
		for _, line := range lines {
			f.want(t, line, `{"kind": "purge", `+identityJSON+"}", 503, text)
		}
	}
	failing := func(t *testing.T, call func(context.Context) error) *fixture {
		f := newFixture(t, config.Web{})
		f.backend.Cluster = faulty.Wrap(f.cluster, faulty.Hooks{Before: func(ctx context.Context, _ faulty.Call) error { return call(ctx) }})
		return f
	}
	t.Run("the call times out", func(t *testing.T) {
		hung, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
		must(t, err)
		defer hung.Close()
		client := rpc.New(rpc.Options{Addresses: []string{hung.Addr().String()}, Protocol: rpc.ClientProtocol(), User: "hdfs", Timeout: 20 * time.Millisecond})
		defer client.Close()
		timedOut := client.Call(t.Context(), "getServerDefaults", new(pb.Empty), new(pb.Empty))
		synctest.Test(t, func(t *testing.T) {
			want(t, failing(t, func(context.Context) error { return timedOut }), noNameNode, nodes, file, usage, task)
		})
	})
	hang := func(ctx context.Context) error {
		<-ctx.Done()
		return ctx.Err()
	}
	t.Run("the request times out first", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { want(t, failing(t, hang), "check the NameNode", nodes, file, task) })
	})
	t.Run("it is known", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			f := failing(t, hang)
			f.backend.Edit(func(s *apitest.State) { s.Status.NameNodeError = "no answer in 20s" })
			want(t, f, noNameNode+"no answer in 20s", nodes, file, usage)
		})
	})
}

func TestPathsMayBeURLs(t *testing.T) {
	f := newFixture(t, config.Web{})
	f.cfg.Cluster.NameNodes = []string{"nn:8020"}
	for _, route := range []string{"GET /api/v1/file?path=", "GET /api/v1/usage?path="} {
		for _, path := range []string{"hdfs://nn:8020/a", "hdfs:///a", "HDFS://nn:8020//a/"} {
			f.want(t, route+path, "", 200, `"/a"`)
		}
		f.want(t, route+"hdfs://other/a", "", 400, "give only /a")
		f.want(t, route+"s3a://nn:8020/a", "", 400, "not in HDFS")
		f.want(t, route+"/b/hdfs://other/a", "", 404, "/b/hdfs:/other/a")
	}
}
