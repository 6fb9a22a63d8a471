package page_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func phone() chromedp.Action[chromedp.Void] { return chromedp.EmulateViewport(360, 640) }

// oneFile has a healthy file, /a.
func oneFile() *backend {
	d := &raidnode.Description{Path: "/a", State: "raided", Stripes: []raidnode.StripeDescription{{Margin: 4}}}
	d.Health = health.File{Path: "/a", Margin: 4}.Concluded()
	return &backend{overview: healthy(), files: map[string]*raidnode.Description{"/a": d}}
}

func sharedLink(browser context.Context, t *testing.T) {
	b := oneFile()
	b.overview = underRepair()
	url, _ := serve(t, b, config.Web{TokenFile: "token"})
	tab := open(browser, t, url, "status of 401")
	tab.do(phone(), chromedp.Navigate(url+"?before-signing-in#path=/a"))
	tab.enter("#token", token)
	tab.onScreen("#file .picker")
	tab.do(chromedp.Navigate(url + "?signed-in#path=/a"))
	tab.onScreen("#file .picker")
	tab.onScreen("#file h3")
	tab.screenshot("shared")

	tab.js("scrollTo(0, 0)")
	b.change(func() { b.overview.Status.Paused = []string{"repair"} })
	tab.poll()
	tab.sees("#repair", "Paused")
	tab.await("scrollY === 0")
}

func manyUnwell(browser context.Context, t *testing.T) {
	b := &backend{overview: healthy()}
	for i := range 30 {
		b.overview.Status.Health.Add(health.File{Path: fmt.Sprint("/lost/", i), LostData: 1, Margin: -1, LostRanges: []health.Range{{Length: 1}}}.Concluded())
	}
	b.overview.Status.Health.AtLeast(health.Unrecoverable, 1200)
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	tab.do(phone())
	tab.sees("#unwell p", "The worst 4 of 1,200 files. raidshell fsck --json lists them all.")
	tab.counts("#unwell li:not([hidden])", 4)
	tab.await("((list) => list.scrollHeight === list.clientHeight)(document.querySelector('#unwell ul'))")
	tab.screenshot("unwell")
	tab.click("#unwell button")
	tab.counts("#unwell li:not([hidden])", 30)
	tab.sees("#unwell p", "The worst 30 of 1,200")
	tab.onScreen("#unwell p")
	tab.await("document.documentElement.scrollWidth <= 360")
	tab.screenshot("unwell-all")
}

func pasted(browser context.Context, t *testing.T) {
	b := oneFile()
	b.trees = map[string]*raidnode.Usage{"/a": warehouse(t).trees["/warehouse"]}
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url, "status of 400")
	tab.enter("#path", " hdfs://nn:8020/a ")
	tab.sees("#file", "survives 4 more losses")
	tab.enter("#tree", "hdfs://nn:8020/a ")
	tab.sees("#usage td", "/warehouse/events")
	tab.enter("#path", "hdfs://other/a")
	tab.sees("#file [role=alert]", `does not call its cluster "other"`)
}

func deleted(browser context.Context, t *testing.T) {
	b := oneFile()
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url, "status of 404")
	tab.enter("#path", "/a")
	tab.sees("#file", "survives 4 more losses")
	b.change(func() { delete(b.files, "/a") })
	tab.poll()
	tab.sees("#file [role=alert]", "does not exist")
	tab.await("!/survives|healthy|out of date/.test(document.querySelector('#file').innerHTML)")
}

func incident(browser context.Context, t *testing.T) {
	b := &backend{overview: healthy()}
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url)
	for _, c := range []struct {
		queue         blockfixer.QueueStatus
		unrecoverable int
		figure, bar   string
	}{
		{blockfixer.QueueStatus{Queued: 3, IncidentLeft: 3, IncidentDone: 1, SecondsLeft: 600}, 0, "Done in about 10 minutes", "0.25"},
		{blockfixer.QueueStatus{Queued: 2, SecondsLeft: -1}, 2, "2 files cannot be repaired unless", "none"},
		{blockfixer.QueueStatus{Queued: 3, IncidentLeft: 1, SecondsLeft: 30}, 2, "2 files cannot be repaired the rest is done in about 30 seconds", "0"},
		{blockfixer.QueueStatus{Running: 1, Failed: 1, SecondsLeft: -1}, 0, "2 files not repaired", "none"},
		{blockfixer.QueueStatus{Running: 1, IncidentLeft: 1, SecondsLeft: -1}, 0, "Under way", "0"},
	} {
		o, q := healthy(), c.queue
		q.Done = 5000 // In earlier incidents.
		q.Total = q.Done + q.Queued + q.Running + q.Failed
		o.Status.Repair = q
		o.Status.Health.AtLeast(health.Unrecoverable, c.unrecoverable)
		b.change(func() { b.overview = o })
		tab.poll()
		tab.sees("#repair .figure", c.figure)
		tab.await("((bar) => bar.hidden ? 'none' : String(bar.position))(document.querySelector('#repair progress')) === %s", c.bar)
		tab.await("!document.querySelector('#repair').textContent.includes('5,000')")
	}
}

func hungNameNode(browser context.Context, t *testing.T) {
	b := oneFile()
	b.hung = make(chan error)
	url, _ := serve(t, b, config.Web{})
	tab := open(browser, t, url, "status of 503", "status of 429")
	// The page must outwait the RaidNode, which gives HDFS 30 s.
	tab.js("(window.waits = [], ((timeout) => AbortSignal.timeout = (ms) => (waits.push(ms), timeout.call(AbortSignal, ms)))(AbortSignal.timeout))")
	// Lookups that hang would take all the browser's connections, or all the RaidNode's places.
	for i := range 8 {
		tab.enter("#path", fmt.Sprint("/a", i))
		tab.sees("#file h3", fmt.Sprint("/a", i))
	}
	tab.await("waits.length > 0 && Math.min(...waits) > 30_000")
	b.change(func() { b.overview.Status.Paused = []string{"repair"} })
	tab.sees("#repair", "Paused")
	tab.sees("#file", "Looking it up")

	hung := make(chan error, 100)
	for range cap(hung) {
		hung <- rpc.ErrUnavailable
	}
	b.change(func() { b.hung = hung })
	tab.poll()
	tab.sees("#file [role=alert]", "the NameNode does not answer")
	b.change(func() { b.overview.Status.NameNodeError = "no answer in 20s" })
	tab.poll()
	tab.sees("#map .bad", "the NameNode does not answer: no answer in 20s")
	tab.sees("#pulse", "Live")
}
