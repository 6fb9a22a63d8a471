package sim

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// A patch switches off one condition of the real source.
type patch struct{ file, old, new string }

var mutants = []struct {
	name    string
	patches []patch
	caught  string // What the simulation must complain of, so that no other failure counts.
}{
	{"no hash check", []patch{
		{"internal/stripe/parity/digest.go", "xxh3.Hash(chunk) != d.Sums[i]", "len(chunk) < 0"},
		{"internal/stripe/task/rebuild.go", "got.Hash != want.Hash || ", ""},
	}, "wrong bytes were written"},
	{"no moves before the drop", []patch{
		{"raidnode/internal/plan/moves.go", "moves, err = planner.BeforeDrop(stripe)", "_, err = planner.BeforeDrop(stripe)"},
	}, "the promise was broken"},
	{"no allowance for drift", []patch{
		{"internal/stripe/survey/drift.go", "int64(factor * (", "int64(0 * factor * ("},
	}, "the promise was broken"},
	{"no temporary parity", []patch{
		{"raidnode/internal/plan/moves.go", "a.inDoubt = true\n\t\treturn nil", "return nil"},
	}, "the promise was broken"},
	{"a prediction under a snapshot", []patch{
		{"raidnode/internal/plan/decide.go", "layout.Pinned = c.Pin.Holds()", "layout.Pinned = false"},
	}, "when its pin goes"},
	{"the old guard goes first", []patch{
		{"raidnode/internal/roll/roll.go", "return r.each(ctx, broken, condemn)", "_, err := r.deleteGuards(ctx); return err"},
	}, "no guard keeps"},
	{"no look at the guard before thinning", []patch{
		{"raidnode/internal/plan/bundle.go", "return errUnguarded", "return nil"},
	}, "no guard keeps"},
	{"no stale-parity check", []patch{
		{"internal/stripe/survey/surveyor.go", "p.Marker.SourceBlocks != parity.Fingerprint(p.File.Blocks)", "false"},
	}, "without parity that matches"},
	{"a stand-in taken for a replica", []patch{
		{"internal/store/local/tree.go", "sb.StandIns = b.standIns()", "for _, id := range b.standIns() { sb.Replicas = append(sb.Replicas, store.Replica{Node: id}) }"},
	}, "fsck says .* but the file is|fsck gives a margin"},
	{"a verdict that trusts the replication", []patch{
		{"internal/stripe/health/tolerance.go", "h.fatal = len(h.places)\n", "h.fatal = max(len(h.places), holder.Replication)\n"},
	}, "fsck says .* but the file is|fsck gives a margin"},
}

// TestMutants shows that the simulation notices when a safeguard is taken out.
func TestMutants(t *testing.T) {
	if testing.Short() {
		t.Skip("it compiles the daemon for each")
	}
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			dir := t.TempDir()
			binary := filepath.Join(dir, "mutant.test")
			build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-overlay", overlay(t, dir, m.patches), "-o", binary)
			if out, err := build.CombinedOutput(); err != nil {
				t.Fatalf("building the mutant: %v\n%s", err, out)
			}
			// The mutant may first come to grief in some other way.
			caught, failed := regexp.MustCompile(".*("+m.caught+").*"), regexp.MustCompile(`-seed (\d+)`)
			for first := 0; first < 300; first += 10 {
				out, err := exec.CommandContext(t.Context(), binary, "-test.run", "Simulation", "-seeds", "10", "-first", strconv.Itoa(first)).CombinedOutput()
				if at := caught.FindIndex(out); at != nil && err != nil {
					t.Logf("caught by seed%s: %.200s", failed.Find(out[at[0]:])[len("-seed"):], bytes.TrimSpace(out[at[0]:at[1]]))
					return
				}
			}
			t.Errorf("no seed failed with %q", m.caught)
		})
	}
}

func overlay(t *testing.T, dir string, patches []patch) string {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	replace := map[string]string{}
	for _, p := range patches {
		source, err := filepath.Abs(filepath.Join("../../..", p.file))
		must(err)
		text, err := os.ReadFile(source)
		must(err)
		if n := strings.Count(string(text), p.old); n != 1 {
			t.Fatalf("%s has %q %d times, want once; bring the patch up to date", p.file, p.old, n)
		}
		replace[source] = filepath.Join(dir, filepath.Base(source))
		must(os.WriteFile(replace[source], []byte(strings.Replace(string(text), p.old, p.new, 1)), 0o600))
	}
	text, err := json.Marshal(map[string]any{"Replace": replace})
	must(err)
	name := filepath.Join(dir, "overlay.json")
	must(os.WriteFile(name, text, 0o600))
	return name
}
