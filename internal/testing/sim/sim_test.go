package sim

import (
	"flag"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/codes"
)

var (
	oneSeed   = flag.Int("seed", -1, "run only this seed, and print its trace")
	firstSeed = flag.Int("first", 0, "the first seed")
	seedCount = flag.Int("seeds", 0, "how many seeds to run (default 300, or 20 with -short)")
	withLog   = flag.Bool("log", false, "with -seed, print the daemon's log too")
)

// play runs a seed as a subtest. Between two calls the daemon's goroutines compete for slots and
// locks, so they get one processor and no garbage collector, and always run in the same order.
func play(t *testing.T, seed int, log *slog.Logger) (s *sim) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(1 << 30))
	runtime.GC()
	smallCodes()
	t.Run(fmt.Sprint(seed), func(t *testing.T) {
		defer func() {
			if t.Failed() {
				t.Logf("to replay: go test ./internal/testing/sim -run Simulation -v -seed %d", seed)
			}
		}()
		synctest.Test(t, func(t *testing.T) {
			s = newSim(t, uint64(seed), log)
			s.run()
		})
	})
	return s
}

func seeds(short, usual int) (first, end int) {
	switch {
	case *seedCount > 0:
		return *firstSeed, *firstSeed + *seedCount
	case testing.Short():
		return *firstSeed, *firstSeed + short
	}
	return *firstSeed, *firstSeed + usual
}

func TestSimulation(t *testing.T) {
	if *oneSeed >= 0 {
		var log *slog.Logger
		if *withLog {
			log = slog.New(slog.NewTextHandler(os.Stdout, &slog.HandlerOptions{Level: slog.LevelDebug}))
		}
		fmt.Println(strings.Join(play(t, *oneSeed, log).trace.lines(), "\n"))
		return
	}
	seen := map[string]int{}
	first, end := seeds(10, 300)
	for seed := first; seed < end; seed++ {
		s := play(t, seed, nil)
		if s == nil {
			continue // -run or -failfast left it out.
		}
		seen["steps"] += len(s.trace.entries)
		for kind, n := range s.seen {
			seen[kind] += n
		}
	}
	t.Log(seen)
	if end-first < 300 || t.Failed() {
		return
	}
	// A generator that is too careful would pass for a daemon that is safe.
	for kind := range strings.SplitSeq("write,append,truncate,concat,rename,trash,restore from trash,overwrite,delete,snapshot,"+
		"lose open block,snapshot everything,rename directory,expunge,"+
		"full,backlog,fsck says healthy,fsck says poorly spread,fsck says degraded,"+
		"delete snapshot,quota,setrep,release,distcp,read,raid,once,pass,finished by passes,unraid,pause,resume,reload,stop,kill,lost reply,lose node,lose two nodes,lose rack,"+
		"late heartbeat,failover,block reports,put-off deletions done,surprise,surprise breaks the promise,thinned in doubt,"+
		"thinned under a snapshot,pin gone,thinned onto young replicas,temporary parity,lose upgrade domain,truncate while away,concat while away,"+
		"bundled,bundled again,split,rolled,purge,delete most of a bundle,delete guard,unwatched,"+
		"plan a stop,read through the stand-in,serve while away,"+
		"nodes return,restart NameNode,rot,alter,lose replica,balance,power cut,thinned,rebuilt,reported,purged,raided at the end", ",") {
		if seen[kind] < (end-first)/30 {
			t.Errorf("%q happened only %d times in %d seeds", kind, seen[kind], end-first)
		}
	}
	if first > 0 && end-first < 1000 {
		return // Some other range this short may lack a rare event by chance.
	}
	rare := []string{"wait for deletions", "left in the trash", "lose guard", "recoded by reload", "recoded by hand", "recoded by age", "widened", "last stripe with its own code"}
	for _, id := range codes.BuiltinIDs() {
		rare = append(rare, "thinned with "+id, "rebuilt with "+id)
	}
	for _, kind := range rare {
		if seen[kind] < max((end-first)/1000, 1) {
			t.Errorf("%q happened only %d times in %d seeds", kind, seen[kind], end-first)
		}
	}
}
