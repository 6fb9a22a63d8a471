package page_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
)

var screenshots = flag.String("screenshots", "", "a directory to write screenshots to")

type tab struct {
	t   *testing.T
	ctx context.Context
}

// open loads a page. The test fails if it asks another origin for anything, or if the console
// shows anything but the expected errors of the network.
func open(browser context.Context, t *testing.T, url string, expected ...string) *tab {
	var mu sync.Mutex
	var faults []string
	requests := 0
	ctx, cancel := chromedp.NewContext(browser, chromedp.WithListener(func(event any) {
		mu.Lock()
		defer mu.Unlock()
		switch e := event.(type) {
		case *network.EventRequestWillBeSent:
			requests++
			if !strings.HasPrefix(e.Request.URL, url) {
				faults = append(faults, "request for "+e.Request.URL)
			}
		case *runtime.EventExceptionThrown:
			faults = append(faults, e.ExceptionDetails.Text+" "+e.ExceptionDetails.Exception.Description)
		case *runtime.EventConsoleAPICalled:
			faults = append(faults, fmt.Sprint("console.", e.Type))
		case *cdplog.EventEntryAdded:
			known := e.Entry.Level == "verbose"
			for _, text := range expected {
				known = known || strings.Contains(e.Entry.Text, text)
			}
			if !known {
				faults = append(faults, e.Entry.Text)
			}
		}
	}))
	t.Cleanup(func() {
		cancel()
		mu.Lock()
		defer mu.Unlock()
		if len(faults) > 0 || requests == 0 {
			t.Errorf("in %d requests, the browser reported: %q", requests, faults)
		}
	})
	b := &tab{t, ctx}
	b.do(chromedp.EmulateViewport(1280, 800), chromedp.Navigate(url))
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// js puts the arguments into the script as JSON, and returns its value as a string.
func (b *tab) js(script string, args ...any) string {
	b.t.Helper()
	quoted := make([]any, len(args))
	for i, arg := range args {
		text, err := json.Marshal(arg)
		must(b.t, err)
		quoted[i] = string(text)
	}
	script = "(async () => String(await (" + fmt.Sprintf(script, quoted...) + ")))()"
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise))
	must(b.t, err)
	return value
}

func (b *tab) await(script string, args ...any) {
	b.t.Helper()
	for end := time.Now().Add(20 * time.Second); b.js(script, args...) != "true"; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(end) {
			b.t.Fatalf("never true: %s %v\nThe page says: %.2000s", script, args, b.js("document.body.innerText"))
		}
	}
}

func (b *tab) sees(selector, text string) {
	b.t.Helper()
	b.await("[...document.querySelectorAll(%s)].some((e) => e.checkVisibility() && e.textContent.includes(%s))", selector, text)
}

func (b *tab) counts(selector string, n int) {
	b.t.Helper()
	b.await("document.querySelectorAll(%s).length === %s", selector, n)
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.await("document.querySelector(%s)?.checkVisibility()", selector)
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// enter replaces a field's text, and presses Enter.
func (b *tab) enter(selector, text string) {
	b.t.Helper()
	b.click(selector)
	b.js("document.activeElement.select()")
	b.do(chromedp.KeyEvent(text + "\r"))
}

// poll has the page ask at once.
func (b *tab) poll() {
	b.t.Helper()
	b.js("document.dispatchEvent(new Event('visibilitychange'))")
}

// onScreen waits until all of an element is in the viewport.
func (b *tab) onScreen(selector string) {
	b.t.Helper()
	b.await("((box) => box?.height > 0 && box.top >= 0 && box.bottom <= innerHeight + 1)(document.querySelector(%s)?.getBoundingClientRect())", selector)
}

func (b *tab) scheme(name string) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: name}},
	})
	must(b.t, err)
}

func (b *tab) screenshot(name string) {
	b.t.Helper()
	if *screenshots != "" {
		png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		must(b.t, err)
		must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), png, 0o644))
	}
}
