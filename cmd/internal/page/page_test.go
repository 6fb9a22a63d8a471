package page_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/cmd/internal/page"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/executor"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/datanode"
	"github.com/hdfsraid/hdfsraid/internal/pacing/futile"
	secrets "github.com/hdfsraid/hdfsraid/internal/serve/token"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/browser"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	safe   = "Your raided data is safe"
	unsure = "Cannot tell whether your data is safe"
)

func TestHandler(t *testing.T) {
	for path, want := range map[string]string{
		"/": "text/html", "/assets/main.js": "javascript", "/assets/page.css": "text/css",
		"/assets/": "", "/assets/none.js": "", "/page.go": "",
	} {
		w := httptest.NewRecorder()
		page.Handler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		if got := w.Header().Get("Content-Type"); (w.Code == http.StatusOK) != (want != "") || !strings.Contains(got, want) {
			t.Errorf("GET %s: %d %s, want %q", path, w.Code, got, want)
		}
	}
}

func TestInBrowser(t *testing.T) {
	chromium := browser.Start(t)
	for name, test := range map[string]func(context.Context, *testing.T){
		"verdicts": verdicts, "live": live, "stale": stale, "stripes": stripes, "large": large,
		"text": hostileText, "token": tokenPrompt, "link": link, "jobs": jobs, "stand-in": standIn, "held back": heldBack, "usage": usage,
		"shared link": sharedLink, "many unwell": manyUnwell, "pasted": pasted, "deleted": deleted, "incident": incident, "hung": hungNameNode,
	} {
		t.Run(name, func(t *testing.T) { test(chromium, t) })
	}
}

func verdicts(browser context.Context, t *testing.T) {
	b := &backend{overview: healthy()}
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	tab.sees("#verdict h2", safe)
	tab.sees("#savings", "64.0 TiB 53% less")
	following := func(role group.Role, leader string) func(*api.Overview) {
		return func(o *api.Overview) {
			o.Group.Role, o.Group.Leader = role, leader
			o.Status.Health.Doubt("this RaidNode is not watching the cluster")
		}
	}
	with := func(f health.File) func(*api.Overview) {
		f.Path = "/f"
		return func(o *api.Overview) { o.Status.Health.Add(f.Concluded()) }
	}
	for _, c := range []struct {
		change      func(*api.Overview)
		title, line string
	}{
		{func(o *api.Overview) { o.Status.Health.Doubt("the catalog is incomplete") }, unsure, "The catalog is incomplete."},
		{following(group.Candidate, ""), unsure, "no leader"},
		{following(group.Follower, "raid2"), unsure, "Open the leader, raid2"},
		{func(o *api.Overview) { o.Totals = catalog.Totals{Complete: true} }, "Nothing is raided", "replicas"},
		{func(o *api.Overview) { o.Status.DownNodes = 1 }, safe, "1 DataNode is down"},
		{with(health.File{LostData: 1, Margin: 3}), "protection is reduced", "/fdegraded, 1 block lost, survives 3 more losses: run raidshell repair"},
		{with(health.File{MisplacedStripes: 5, Margin: 1}), "poorly spread", "/fpoorly spread, survives 1 more loss: leave it to the RaidNode"},
		{with(health.File{LostData: 4}), "at risk", "/fdegraded, 4 blocks lost, may not survive another loss: run raidshell repair"},
		{with(health.File{Unprotected: health.Starved}), "at risk", "have not arrived: make room on the DataNodes"},
		{with(health.File{Thin: true}), "too few replicas", "/fthin, may not survive another loss: run raidshell restore"},
		{with(health.File{Error: "refused"}), unsure, "/funchecked, refused"},
		{with(health.File{LostData: 1, Margin: -1, LostRanges: []health.Range{{Length: 1}}}), "1 file cannot be rebuilt", "/funrecoverable"},
		{func(o *api.Overview) {
			o.Status.Health.AtLeast(health.Unrecoverable, 2)
			o.Status.Health.Doubt("the catalog is incomplete")
		}, "2 files cannot be rebuilt", "incomplete"},
	} {
		o := healthy()
		c.change(&o)
		b.change(func() { b.overview = o })
		tab.poll()
		tab.sees("#verdict", c.line)
		tab.sees("#verdict h2", c.title)
	}
}

func live(browser context.Context, t *testing.T) {
	b := &backend{overview: underRepair()}
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	tab.do(chromedp.EmulateViewport(1280, 400))
	tab.sees("#repair", "Done in about 42 minutes")
	tab.js("(document.querySelector('#repair a').focus(), scrollTo(0, 120))")

	o := underRepair()
	o.Status.Paused = []string{"repair"}
	o.Status.Repair.Active = append([]blockfixer.ActiveRepair{{Path: "/first"}}, o.Status.Repair.Active...)
	b.change(func() { b.overview = o })
	tab.sees("#group", "repair paused")
	tab.sees("#repair", "Paused")
	tab.await("document.activeElement.textContent === %s && scrollY === 120", eventsPath)
}

func stale(browser context.Context, t *testing.T) {
	b := &backend{overview: healthy()}
	url, stop := serve(t, b, config.Web{})
	tab := open(browser, t, url, "status of 50", "net::ERR_")
	tab.sees("#verdict", safe)

	b.change(func() { // Requests hang meanwhile.
		tab.js("(window.now = Date.now, Date.now = () => now() + 60_000)")
		tab.sees("#verdict", "newer ones have not come")
		tab.sees("#verdict", unsure)
		tab.js("Date.now = now")
	})
	tab.sees("#verdict", safe)

	b.change(func() { b.err = errors.New("the catalog is closed") })
	tab.sees("#verdict", unsure)
	stop()
	tab.sees("#verdict", "the RaidNode does not answer")
	tab.sees("#pulse", "Out of date")
}

func stripes(browser context.Context, t *testing.T) {
	b := lostRack(t)
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url, "status of 404")
	tab.scheme("light")
	tab.click("#repair a")
	tab.counts(".rack.down button.node.down", 3)
	tab.counts(".blocks li", 14)
	tab.sees(".blocks", "lost")

	tab.click("[data-stripe='2']")
	tab.do(chromedp.KeyEvent(kb.ArrowRight))
	tab.await("document.activeElement.dataset.stripe === '3'")
	tab.do(chromedp.Reload())
	tab.sees("#file", "Stripe 3 survives")
	drawn := 0
	for _, m := range b.files[eventsPath].Stripes[3].Members {
		kind := "data"
		if m.State != "ok" {
			kind = "lost"
		} else if m.Parity {
			kind = "parity"
		}
		for _, r := range m.Replicas {
			tab.counts("[data-node='"+r.UUID+"'] .mark."+kind, 1)
			drawn++
		}
	}
	tab.counts(".racks .mark", drawn)
	tab.screenshot("page")

	const redIn = "parseInt(getComputedStyle(document.body)[%s].slice('rgb('.length))"
	tab.await(redIn+" > 200 && "+redIn+" < 60", "backgroundColor", "color")
	tab.scheme("dark")
	tab.await(redIn+" < 60 && "+redIn+" > 200", "backgroundColor", "color")
	tab.do(chromedp.EmulateViewport(360, 800))
	tab.await("document.documentElement.scrollWidth <= 360")
	tab.screenshot("narrow")

	tab.enter("#path", "/no/such")
	tab.sees("#file [role=alert]", "/no/such")
	tab.counts(".racks .mark", 0)
}

func large(browser context.Context, t *testing.T) {
	url, _ := serve(t, largeCluster(), config.Web{})
	tab := open(browser, t, url)
	tab.scheme("dark")
	tab.click("#repair a")
	tab.counts("button.node", 1000)
	tab.counts("button.node[tabindex='0']", 1)
	tab.counts(".racks .mark", 13)
	tab.click("[data-node=uuid499]")
	tab.do(chromedp.KeyEvent(kb.ArrowRight))
	tab.sees("#map p", "dn500.example.com:9866 in /dc1/rack12: decommissioning")
	tab.screenshot("large")

	tab.click("[aria-label='Later stripes']")
	tab.do(chromedp.KeyEvent(kb.End))
	tab.sees("#file", "Stripe 699 survives")
	tab.click("[data-stripe=all]")
	tab.sees("#file", "how many of the file's blocks")
	tab.counts(".racks .mark.count", 960)
	tab.screenshot("large-all")
}

func heldBack(browser context.Context, t *testing.T) {
	b := &backend{overview: healthy()}
	b.overview.Status.HeldBack = []futile.HeldBack{{Path: "/data/a", Reason: "blk_1 did not stay", NextTry: time.Now().Add(time.Hour)}}
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	tab.sees("#repair .figure", "Some work is held back")
	tab.sees("#repair a", "/data/a")
	tab.sees("#repair .warn", "held back for 60 minutes: blk_1 did not stay")
}

func hostileText(browser context.Context, t *testing.T) {
	const hostile = "/a/<script>document.title='run'</script><img src=x>\"'\n &stripe=1#%41+é"
	b := &backend{overview: underRepair(), files: map[string]*raidnode.Description{
		hostile: {Path: hostile, State: "replicated", Reason: hostile},
	}}
	b.addNode(hostile, hostile, hostile, false)
	b.overview.Status.ConfigError = hostile
	b.overview.Status.Health.Add(health.File{Path: hostile, Error: hostile}.Concluded())
	b.overview.Status.Repair.Active[0].Path = hostile
	b.overview.Group.Members[1] = group.Member{ID: hostile, URL: "javascript:alert(1)"}
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	tab.click("#repair a")
	for _, place := range []string{"#unwell a", "#unwell span", "#repair a", "#group li", "#group p", "#file h3", "#file .muted", ".rack h3", ".node"} {
		tab.sees(place, hostile)
	}
	tab.counts("main script, main img, #group a", 0)
}

func tokenPrompt(browser context.Context, t *testing.T) {
	url, _ := serve(t, &backend{overview: healthy()}, config.Web{TokenFile: "token"})
	tab := open(browser, t, url, "status of 401")
	tab.sees("#login", "raidshell --config")
	tab.enter("#token", "wrong")
	tab.sees("#login [role=alert]", "refused")
	tab.screenshot("token")
	tab.enter("#token", token)
	tab.sees("#verdict", safe)
	tab.do(chromedp.Reload())
	tab.sees("#verdict", safe)
	tab.screenshot("safe")
	tab.await("localStorage.length === 0 && !document.cookie && !location.href.includes(%s)", token)
}

func link(browser context.Context, t *testing.T) {
	url, _ := serve(t, &backend{overview: healthy()}, config.Web{TokenFile: "token"})
	pass := secrets.Pass(token, time.Now().Add(time.Hour))
	tab := open(browser, t, url, "status of 401")
	tab.js("location.hash = %s", "token="+secrets.Pass(token, time.Now())+"…")
	tab.sees("#login [role=alert]", "get a new one")

	tab.do(chromedp.Navigate(url + "?fresh#token=" + pass))
	tab.sees("#verdict", safe)
	tab.await("location.href === %s", url)
	tab.do(chromedp.Reload())
	tab.sees("#verdict", safe)
}

func standIn(browser context.Context, t *testing.T) {
	b, s := &backend{overview: healthy()}, new(raidnode.StandInStatus)
	s.Listen, s.Blocks, s.BytesServed, s.Reads, s.PlannedStops = "0.0.0.0:9876", 12, 3<<20, 5, 2
	s.NameNodes = []datanode.Standing{{Address: "nn1:8020", Registered: true}, {Address: "nn2:8020", Problem: "<b>refused</b>"}}
	b.overview.Status.StandIn = s
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	tab.sees("#stand-in", "12 blocks on offer 3.0 MiB served in 5 reads")
	tab.sees("#stand-in", "nothing to nn2:8020: <b>refused</b>")
	tab.sees("#stand-in", "A stop is planned for 2 DataNodes")
}

func jobs(browser context.Context, t *testing.T) {
	b := &backend{overview: healthy()}
	b.overview.Status.YARN = &executor.Status{Submitted: 2, Failed: 1, Jobs: []executor.JobStatus{
		{ID: "application_1_0001", URL: "javascript:alert(1)", Kind: "repair", State: executor.Failed, Tasks: 4, Error: "<b>exit code 137</b>"},
		{ID: "application_1_0002", URL: "http://rm.example.com/app/2", Kind: "encode", State: executor.Running, Tasks: 8, Done: 2, Progress: 0.25},
	}}
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	tab.sees("#yarn", "encode, 25%: 2 of 8 stripes")
	tab.sees("#yarn", "<b>exit code 137</b>")
	tab.sees(`#yarn li:first-child a[href="http://rm.example.com/app/2"]`, "application_1_0002")
	tab.sees("#yarn li:last-child > span:first-child", "application_1_0001")
}
