package plan_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

var errReset = errors.New("the connection was reset")

func does(change func()) func() error {
	return func() error {
		change()
		return nil
	}
}

func fails(err error) func() error { return func() error { return err } }

// crowd has the first blocks' survivors share node 19.
func crowd(p *paper, blocks int) {
	for i := range blocks {
		p.file.Blocks[i].Replicas[0] = on(19)[0]
	}
}

func raided(p *paper) {
	p.play()
	p.Now = p.Now.Add(time.Hour)
}

func pinned(p *paper) { p.SnapshotCopies = []store.File{{Path: "/s", Replication: 3}} }

func appended(p *paper) { p.file.Blocks[9].Stamp++ }

func TestTranscripts(t *testing.T) {
	const (
		published = "claim, encode rs, publish, "
		thinned   = "last look, thin, mark raiding thin, wait, "
		pending   = "encode (temporary), publish, last look, thin, mark raiding thin, pending"
	)
	for name, c := range map[string]struct {
		given func(*paper)
		want  string
	}{
		"survivors that are spread need no move": {func(*paper) {}, published + thinned + "seen, mark raided, raided"},
		"two on one node keep the promise, and part afterwards": {func(p *paper) { crowd(p, 1) },
			published + thinned + "seen, move, wait, mark raided, raided"},
		"a crowd is broken up first, with no wait for the disks": {func(p *paper) { crowd(p, 4) },
			published + "move, wait, " + thinned + "seen, move, wait, mark raided, raided"},
		"more young moves than it can lose": {func(p *paper) { crowd(p, 10) }, published + "move, wait, wait for the disks, " + thinned + "seen, read, move, wait, mark raided, raided"},
		"a choice in doubt": {func(p *paper) {
			for n := range p.nodes {
				p.setFree(n, 100<<30)
			}
			crowd(p, 10)
		}, published + "encode (temporary), publish, " + thinned +
			"seen, move, wait, wait for the disks, move, wait, wait for the disks, move, wait, mark raided, purge, raided"},
		"a surprise": {func(p *paper) {
			p.before["thin"] = does(func() {
				for _, n := range []int{1, 6, 2, 7} {
					p.setFree(n, 900<<30)
				}
				p.setFree(11, 999<<30)
				p.setFree(16, 999<<30)
			})
		}, published + thinned + "surprised, move urgently, wait, read, mark raided, raided"},
		"deletions that are put off": {func(p *paper) { p.frozen = true }, published + thinned + "ask for reports, wait, skipped: deletions_put_off"},
		"and the pass after that": {func(p *paper) {
			p.frozen = true
			p.play()
			p.frozen = false
		}, "claim, thin, wait, seen, read, mark raided, raided"},
		"busy movers": {func(p *paper) {
			crowd(p, 1)
			p.MoversBusy = true
			p.before["seen"] = does(func() { p.before["wait"] = does(func() { p.MoversBusy = false }) })
		}, published + thinned + "seen, wait, move, wait, mark raided, raided"},
		"an unraid by another process, while we stalled": {func(p *paper) {
			p.before["thin"] = does(func() { p.marker = &parity.Marker{State: parity.Unraided, Original: 3} })
		}, published + "last look, thin, retreat, skipped: changed"},
		"an owner's five replicas, just after the call": {func(p *paper) {
			p.before["thin"] = does(func() { p.before["look"] = does(func() { p.file.Replication = 5 }) })
		}, published + "last look, thin, failed"},
		"a failure once the file is safe": {func(p *paper) { p.before["wait"] = fails(errReset) }, published + thinned + "failed"},
		"a lost reply to the call that thins": {func(p *paper) {
			p.before["thin"] = func() error {
				p.file.Replication = 1
				return errReset
			}
		}, published + "last look, thin, retreat, failed"},
		"an append just before the call": {func(p *paper) { p.before["thin"] = does(func() { appended(p) }) },
			published + "last look, thin, retreat, restore, mark restored, skipped: changed"},
		"a snapshot just before the last look": {func(p *paper) {
			p.before["last look"] = does(func() { p.SnapshotCopies = []store.File{{Path: "/s", Replication: 3}} })
		}, published + "last look, " + pending},
		"a silent node with a replica that should lose": {func(p *paper) { p.silence(on(1)...) }, "skipped: silent_node"},
		"a silent node with no replica": {func(p *paper) {
			p.file.Blocks = p.file.Blocks[:8]
			p.silence(on(19)...)
		}, published + thinned + "seen, mark raided, raided"},
		"a replica's node falls silent before the last look": {func(p *paper) { p.before["last look"] = does(func() { p.silence(on(1)...) }) },
			published + "last look, skipped: silent_node"},
		"a snapshot": {pinned, published + pending},
		"a pending file": {func(p *paper) {
			pinned(p)
			raided(p)
		}, "unchanged"},
		"a pending file that the Balancer has crowded": {func(p *paper) {
			pinned(p)
			raided(p)
			crowd(p, 10)
			p.temporary = nil
		}, "claim, encode (temporary), publish, wait for the disks, last look, thin, pending"},
		"a pending file that a shrunken cluster cannot hold": {func(p *paper) {
			pinned(p)
			raided(p)
			p.nodes, p.temporary = p.nodes[:13], nil
		}, "claim, retreat, skipped: cluster_too_small"},
		"a pending file whose snapshot is gone": {func(p *paper) {
			pinned(p)
			raided(p)
			p.SnapshotCopies = nil
			p.replicate()
		}, "claim, thin, seen, restate, read, wait for the disks, move, wait, mark raided, purge, raided"},
		"a snapshot from before a rename": {func(p *paper) { p.hiddenPin = 3 }, published + "last look, thin, retreat, mark raiding, " + pending},
		"a snapshot just before the call": {func(p *paper) {
			p.before["thin"] = does(func() { p.SnapshotCopies = []store.File{{Path: "/s", Replication: 3}} })
		}, published + "last look, thin, retreat, mark raiding, " + pending},
		"a brake just before the last look": {func(p *paper) { p.before["last look"] = does(func() { p.NoThinning = "paused" }) },
			published + "last look, skipped: paused"},
		"no room, since deletions have stalled": {func(p *paper) { p.NoRoom = plan.Stalled }, published + "wait, skipped: thinning_awaits_deletions"},
		"a file that is raided":                 {raided, "unchanged"},
		"an append to it": {func(p *paper) {
			raided(p)
			appended(p)
			p.goal.Policy = nil
		}, "restore, claim, restore, mark restored, wait, restored"},
		"whose replicas do not come": {func(p *paper) {
			raided(p)
			appended(p)
			p.goal.Policy, p.frozen = nil, true
		}, "restore, claim, restore, mark restored, wait, encode rs, publish, wait for the disks, " +
			"last look, thin, mark raiding thin, seen, mark raided, raided"},
		"its owner's setrep": {func(p *paper) {
			raided(p)
			p.file.Replication = 3
		}, "claim, mark unraided, unraided"},
		"unraiding it": {func(p *paper) {
			raided(p)
			p.goal, p.Generations = plan.Goal{Aim: plan.Unraid}, []parity.Name{p.marker.Name()}
		}, "claim, restore, mark unraided, rebuild, wait, purge, unraided"},
		"a Balancer's move": {func(p *paper) {
			raided(p)
			p.file.Blocks[0].Replicas = on(19)
		}, "claim, wait for the disks, move, wait, placed"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPaper(t, "")
			c.given(p)
			if got := p.play(); got != c.want {
				t.Errorf("got  %s\nwant %s", got, c.want)
			}
		})
	}
}

func TestAStaleLastLookIsTakenAgain(t *testing.T) {
	p := newPaper(t, "")
	looks := 0
	p.memo = plan.NewMemo()
	for {
		var step plan.Step
		step, p.memo = plan.Next(&p.Facts, p.goal, p.memo)
		if _, thins := step.(plan.Thin); thins {
			break
		}
		p.take(step)
		if step == (plan.Look{Depth: plan.Last}) {
			looks++
			if looks == 1 {
				p.Now = p.Now.Add(time.Minute)
			}
		}
	}
	if looks != 2 {
		t.Errorf("it thinned after %d last looks, of which the first was a minute old", looks)
	}
}

func TestReasons(t *testing.T) {
	for want, given := range map[plan.Kind]func(*paper){
		plan.KeepsReplicas: func(p *paper) { p.Foreign = plan.Because(plan.KeepsReplicas) },
		plan.InTrash:       func(p *paper) { p.file.Path = "/data/.Trash/a" },
		plan.InSnapshot:    func(p *paper) { p.file.Path = "/data/.snapshot/s/a" },
		plan.Open:          func(p *paper) { p.file.Open = true },
		plan.Striped:       func(p *paper) { p.file.Striped = true },
		plan.FewBlocks:     func(p *paper) { p.file.Blocks = p.file.Blocks[:1] },
		plan.Young:         func(p *paper) { p.file.Modified = p.Now },
		plan.Unreadable:    func(p *paper) { p.file.Blocks[3].Replicas = nil },
		plan.OwnerForbids:  func(p *paper) { p.Forbidden = true },
		plan.NoSaving:      func(p *paper) { p.file.Replication = 1 },
		plan.OverDailyCap:  func(p *paper) { p.Config.Raid.MaxBytesPerDay = 1 },
		plan.DailyCapSpent: func(p *paper) { p.Config.Raid.MaxBytesPerDay, p.SpentToday = 15<<20, 6<<20 },
		plan.OffDisk: func(p *paper) {
			p.Media = store.StoragePolicy{Name: "LAZY_PERSIST", Types: []store.StorageType{"RAM_DISK"}}
		},
		plan.Paused:   func(p *paper) { p.NoThinning = "paused" },
		plan.TooSmall: func(p *paper) { p.nodes = p.nodes[:13] },
		plan.Pinned: func(p *paper) {
			pinned(p)
			p.nodes[0].Volumes[0].Used = 100 << 40
		},
		plan.Unraided: func(p *paper) { p.marker = &parity.Marker{State: parity.Unraided} },
	} {
		p := newPaper(t, "")
		given(p)
		if got := p.play(); got != "skipped: "+string(want) {
			t.Errorf("got %s, want a skip for %s", got, want)
		}
		// What stat and estimate ask gives the same answer, in words with no figure left out.
		c, _ := plan.Decide(&p.Facts, p.goal)
		if c.Skip.Kind != want || c.Skip.Error() == "" || strings.Contains(c.Skip.Error(), "%!") {
			t.Errorf("%s: Decide says %q", want, c.Skip.Error())
		}
	}
}

func TestCostlyFactsAreAskedForOnlyWhenTheyMatter(t *testing.T) {
	needs := func(p *paper) (asked []plan.Fact) {
		p.look()
		for _, missing := plan.Decide(&p.Facts, p.goal); missing != 0; _, missing = plan.Decide(&p.Facts, p.goal) {
			asked, p.Known = append(asked, missing), p.Known|missing
		}
		return asked
	}
	p := newPaper(t, "")
	if got, want := needs(p), []plan.Fact{plan.Brakes, plan.Forbidden, plan.SnapshotCopies}; !slices.Equal(got, want) {
		t.Errorf("a new file needs %v, want %v", got, want)
	}
	raided(p)
	if got := needs(p); len(got) > 0 {
		t.Errorf("a raided file needs %v", got)
	}
}

func TestNoMoveIsMadeForADropThatAnotherStripeHoldsUp(t *testing.T) {
	p := newPaper(t, "")
	p.before["last look"] = fails(errReset)
	p.play()
	// The file gets a second stripe like the first. One has a surplus that stays, and the other is crowded.
	for _, f := range []*store.File{&p.file, &p.parity} {
		for _, b := range slices.Clone(f.Blocks) {
			b.ID, b.Replicas = b.ID+50, slices.Clone(b.Replicas)
			f.Blocks = append(f.Blocks, b)
		}
	}
	p.marker.SourceBlocks, p.marker.ParityBlocks = parity.Fingerprint(p.file.Blocks), parity.Fingerprint(p.parity.Blocks)
	crowd(p, 4)
	p.file.Blocks[10].Replicas = on(10, 1, 6, 7)
	p.frozen, p.Now = true, p.Now.Add(time.Hour)
	if got, want := p.play(), "claim, wait, ask for reports, wait, skipped: deletions_put_off"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
