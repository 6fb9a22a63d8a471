package watch

import (
	"testing"
	"time"
)

func TestPaceOfEdits(t *testing.T) {
	const ms = time.Millisecond
	var p pace
	for _, read := range []struct {
		why        string
		took       time.Duration
		news, more bool
		rest       time.Duration
	}{
		{"a cheap read", ms, true, false, editsSoonest},
		{"one slow answer", 500 * ms, true, false, editsSoonest},
		{"a second one", 500 * ms, true, false, 2 * time.Second},
		{"no news", ms, false, false, editsSoonest},
		{"news again, which still costs as much", 500 * ms, true, false, 2 * time.Second},
		{"more pages", 500 * ms, true, true, 500 * ms},
		{"one very slow answer", time.Minute, true, false, 2 * time.Second},
		{"a second very slow one", time.Minute, true, false, editsLatest},
	} {
		if got := p.afterEdits(read.took, read.news, read.more); got != read.rest {
			t.Errorf("after %s: a rest of %v, want %v", read.why, got, read.rest)
		}
	}
}

func TestPaceOfGlances(t *testing.T) {
	const ms = time.Millisecond
	var p pace
	for _, glance := range []struct {
		why   string
		took  time.Duration
		nodes int
		rest  time.Duration
	}{
		{"a small cluster", ms, 20, 2 * time.Second},
		{"a large one", 50 * ms, 5000, 3 * time.Second},
		{"one slow answer", 700 * ms, 5000, 3 * time.Second},
		{"a second", 700 * ms, 5000, 7 * time.Second},
		{"a small cluster's NameNode is not slowed by us", 700 * ms, 20, 2 * time.Second},
	} {
		if got := p.afterGlance(glance.took, glance.nodes); got != glance.rest {
			t.Errorf("%s: a rest of %v, want %v", glance.why, got, glance.rest)
		}
	}
}
