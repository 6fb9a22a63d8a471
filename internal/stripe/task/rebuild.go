package task

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// The costs are close, so that a plan with fewer helpers beats one with nearer helpers.
const (
	nearCost = 16
	farCost  = 17
)

// Rebuild decodes a stripe once, and stores some of its members under their own ids.
type Rebuild struct {
	Stripe
	Targets []Target `json:"targets"`
	// Near is the nodes to read by preference: the chosen helpers', and others in the rack that is to decode.
	Near []store.NodeID `json:"near,omitempty"`
	// Kin is other blocks of the file, whose kind of checksums is the best guess if the stripe has none.
	Kin []store.Block `json:"kin,omitempty"`
}

// A Target is where a member goes.
type Target struct {
	Member int           `json:"member"`
	To     store.Replica `json:"to"`
}

// A newReplica is one block on its way to its new node.
type newReplica struct {
	Target
	checksums store.Checksums
	writer    store.BlockWriter
	digest    parity.Digester
	err       error
}

func (t *Rebuild) run(ctx context.Context, env Env, code codes.Code, r *Result) error {
	recipe, err := t.recipe(ctx, env, code, r)
	if err != nil {
		return err
	}
	var want codes.Set
	var blocks []*newReplica
	var busy []store.NodeID
	for _, target := range t.Targets {
		want, blocks, busy = want|codes.SetOf(target.Member), append(blocks, &newReplica{Target: target}), append(busy, target.To.Node)
	}
	t.chooseChecksums(ctx, env, recipe, blocks)
	job := recipe.Job(want, nil)
	t.preferNear(&job)
	for i := range job.Helpers().All() {
		busy = append(busy, job.Members[i].Block.Replicas[0].Node)
	}
	var done *decoded
	err = env.Admit(ctx, busy, func() error {
		giveBack, err := env.Survey.Buffers.Take(ctx, engine.Footprint(code.Shape(), job.To))
		if err != nil {
			return err
		}
		defer giveBack()
		done, err = decode(ctx, env, recipe, job, blocks)
		return err
	})
	if done == nil {
		return err
	}
	r.add(done.Account)
	r.add(engine.Account{Bad: compareRest(ctx, env, recipe, done)})
	for i := 0; err == nil && i < len(blocks); i++ {
		b := blocks[i]
		r.Written = append(r.Written, Written{Member: b.Member, Block: t.Members[b.Member].ID, Targets: []store.Replica{b.To}, Failure: Fail(b.err)})
	}
	return err
}

// decoded is what a decoding did, even if it failed.
type decoded struct {
	engine.Account
	checked []int64 // By member, the bytes that matched the manifest.
}

// proves reports whether every byte of a replica was read, and matched both its own checksums and the
// manifest. That never holds for parity, whose block ends with a copy of the manifest.
func (d *decoded) proves(member int, b store.Block, node store.NodeID) bool {
	reads := slices.DeleteFunc(slices.Clone(d.Reads), func(r engine.Read) bool { return r.Member != member })
	return d.checked[member] == b.Length && len(reads) == 1 && reads[0].Node == node
}

// decode leaves a target's failure in its block, and goes on for the others.
func decode(ctx context.Context, env Env, recipe *survey.Recipe, job engine.Job, blocks []*newReplica) (*decoded, error) {
	for _, b := range blocks {
		b.writer, b.err = env.Reads.WriteReplica(ctx, recipe.Members[b.Member].Block, b.To, b.checksums)
		if b.err == nil {
			defer b.writer.Abort()
		}
	}
	stream := engine.Open(ctx, env.Reads, job)
	checked := make([]int64, len(job.Members))
	for slices.ContainsFunc(blocks, func(b *newReplica) bool { return b.err == nil }) {
		w, err := stream.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return &decoded{stream.Close(), checked}, err
		}
		for i, bytes := range w.Bytes {
			checked[i] += int64(len(bytes))
		}
		each(blocks, func(b *newReplica) error {
			b.digest.Add(w.Bytes[b.Member])
			env.Advance(int64(len(w.Bytes[b.Member])))
			_, err := b.writer.Write(w.Bytes[b.Member])
			return err
		})
	}
	account := stream.Close()
	each(blocks, func(b *newReplica) error { return b.commit(recipe) })
	return &decoded{account, checked}, nil
}

func (b *newReplica) commit(recipe *survey.Recipe) error {
	// Invariant: no replica exists until it matches the hash taken at encode time. The NameNode
	// never compares bytes, so a wrong one would look healthy for ever.
	if got, want := b.digest.Digest(), recipe.Manifest.Member(b.Member); got.Hash != want.Hash || got.Length != want.Length {
		return engine.ErrMismatch
	}
	if _, err := b.writer.Write(recipe.TrailerOf(b.Member)); err != nil {
		return err
	}
	return b.writer.Commit()
}

// each takes a step for every block that has not failed, all at once.
func each(blocks []*newReplica, step func(*newReplica) error) {
	var wg sync.WaitGroup
	for _, b := range blocks {
		if b.err == nil {
			wg.Go(func() { b.err = step(b) })
		}
	}
	wg.Wait()
}

func (t *Rebuild) preferNear(job *engine.Job) {
	cost := func(r store.Replica) int {
		if slices.Contains(t.Near, r.Node) {
			return nearCost
		}
		return farCost
	}
	job.Cost = make([]int, len(job.Members))
	for i, m := range job.Members {
		job.Cost[i] = farCost
		if replicas := m.Block.Replicas; len(replicas) > 0 {
			slices.SortStableFunc(replicas, func(a, b store.Replica) int { return cost(a) - cost(b) })
			job.Cost[i] = cost(replicas[0])
		}
	}
}

// compareRest looks for wrong replicas among those that the decoding did not prove. A stripe that has
// lost a block can least afford another that only looks healthy.
func compareRest(ctx context.Context, env Env, recipe *survey.Recipe, done *decoded) []engine.Fault {
	var mu sync.Mutex
	var faults []engine.Fault
	var wg sync.WaitGroup
	for i := range recipe.Matching(survey.Intact).All() {
		if recipe.Members[i].Block.Corrupt {
			continue
		}
		for _, replica := range recipe.Members[i].Block.Replicas {
			if done.proves(i, recipe.Members[i].Block, replica.Node) {
				continue
			}
			wg.Go(func() {
				if err := env.Survey.Replicas.Compare(ctx, recipe, i, replica.Node); engine.Accuses(err) {
					mu.Lock()
					defer mu.Unlock()
					faults = append(faults, engine.Fault{Member: i, Node: replica.Node, Cause: err})
				}
			})
		}
	}
	wg.Wait()
	return faults
}

func (t *Rebuild) fits() bool {
	return t.whole() && len(t.Targets) > 0 && !slices.ContainsFunc(t.Targets, func(target Target) bool { return !t.has(target.Member) })
}

func (t *Rebuild) wants(member int) bool {
	return slices.ContainsFunc(t.Targets, func(target Target) bool { return target.Member == member })
}

func (t *Rebuild) blocks() (read, written []*store.Block) {
	for _, target := range t.Targets {
		written = append(written, &t.Members[target.Member].Block)
	}
	read = t.readable()
	for i := range t.Kin {
		read = append(read, &t.Kin[i])
	}
	return read, written
}

func (t *Rebuild) size() (bytes int64) {
	for _, target := range t.Targets {
		bytes += t.Members[target.Member].Length
	}
	return bytes
}

func (t *Rebuild) identity() string {
	text := t.name()
	for _, target := range t.Targets {
		text += fmt.Sprint(" ", target.Member)
	}
	return text
}
