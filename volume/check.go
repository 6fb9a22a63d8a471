package volume

import (
	"context"
	"errors"
	"fmt"

	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Checked is what Check found, as of the last flush.
type Checked struct {
	Name          string `json:"name"`
	Files         int64  `json:"files"`
	Packs         int    `json:"packs"`
	PacksDegraded int    `json:"packs_degraded"`
	PacksLost     int    `json:"packs_lost"`
	PacksMended   int    `json:"packs_mended"`
	ChunksRead    int64  `json:"chunks_read"`
	ChunksBad     int    `json:"chunks_bad"`
	// Affected is as in Recovery, with the files that have bad chunks.
	Affected []string `json:"affected"`
	// JournalLost is those of them that have lost bytes to damage in the journal.
	JournalLost []string `json:"journal_lost"`
	// Problems are faults in the metadata.
	Problems []string `json:"problems"`
}

// A Depth is how far Check goes. Each includes those before it.
type Depth int

// The depths.
const (
	// Examine proves that the cluster alone rebuilds the tree, recounts its references, and asks
	// the NameNode about every pack.
	Examine Depth = iota
	Read          // Reads every chunk and codeword from the cluster, and checks it.
	Repair        // Mends the packs that are degraded or poorly spread.
)

// Check reports what is still wrong when it ends.
func (v *Volume) Check(ctx context.Context, depth Depth) (Checked, error) {
	c := Checked{Name: v.settings.Name, Affected: []string{}, JournalLost: []string{}, Problems: []string{}}
	if depth == Repair && v.tree == nil {
		return c, errInspecting
	}
	k := checking{v, &c}
	err := k.checkJournal(ctx) // It may flush, which may need keeping.
	if err == nil {
		err = v.keeping.Do(ctx, func() error { return k.run(ctx, depth) })
	}
	if err != nil {
		return c, fmt.Errorf("check volume %s: %w", c.Name, err)
	}
	return c, nil
}

// A checking is one call of Check.
type checking struct {
	v     *Volume
	found *Checked
}

func (k checking) run(ctx context.Context, depth Depth) error {
	v := k.v
	if err := v.records.write(ctx, func() error { return k.checkMetadata(ctx) }); err != nil {
		return err
	}
	packs, err := v.packs.examineForLoss(ctx, v.index)
	if err != nil {
		return err
	}
	lost, bad := lostPacks(packs), map[model.ChunkID]bool{}
	for _, p := range packs {
		if p.Lost || p.Live == 0 {
			continue
		}
		if depth >= Read {
			err = k.readPack(ctx, &p, bad)
		}
		if err == nil && depth == Repair && (p.Degraded || p.Misplaced) {
			err = k.mendPack(ctx, &p)
		}
		if err != nil {
			return err
		}
		if p.Degraded || p.Lost { // It seems lost again if it was not mended.
			k.found.PacksDegraded++
		}
	}
	if v.tree == nil && len(lost)+len(bad) > 0 {
		if h, err := v.records.history(ctx); err != nil || h.last() != v.index.Head().Seq {
			return errors.Join(errors.New("its server changed it meanwhile; run the check there, or again"), err)
		}
	}
	k.found.Packs, k.found.PacksLost, k.found.ChunksBad = len(packs), len(lost), len(bad)
	k.found.Affected, err = v.filesUsing(lost, bad)
	if err != nil {
		return err
	}
	return k.addJournalLosses()
}

func (k checking) checkMetadata(ctx context.Context) error {
	v := k.v
	problems, err := v.index.Verify(ctx)
	k.found.Files, k.found.Problems = v.index.Totals().Files, append(k.found.Problems, problems...)
	if err != nil || v.tree == nil { // An inspected index has just come from the cluster.
		return err
	}
	err = v.records.rebuilds(func(x *index.Index) error { return v.records.catchUp(ctx, x) })
	if errors.Is(err, ErrLost) {
		k.found.Problems = append(k.found.Problems, err.Error()+", or run raidvolume gc here to store the metadata anew")
		return nil
	}
	return err
}

func (k checking) readPack(ctx context.Context, p *examinedPack, bad map[model.ChunkID]bool) error {
	v := k.v
	live, err := v.index.ChunksOf(p.ID)
	if err != nil {
		return err
	}
	before := len(bad)
	err = chunks.Scan(ctx, v.packs, p.Pack, live, func(chunk model.Chunk, _ []byte, damage error) error {
		k.found.ChunksRead++
		if damage != nil {
			bad[chunk.ID] = true
			v.suspects.add(p.ID)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if len(bad) == before && v.tree != nil && p.Live+chunks.HeaderSize == p.Size { // Unused chunks were not read.
		v.suspects.acquit(p.ID)
	}
	if p.Fountain { // Decoding took only half of its codewords.
		health, err := v.packs.fountain.Check(ctx, p.Pack, true)
		p.Condition = health.Condition
		return err
	}
	p.Condition, err = v.packs.Examine(ctx, p.Pack) // The read has reported any replica that it proved bad.
	return err
}

// mendPack leaves a pack that it cannot mend to be counted as degraded.
func (k checking) mendPack(ctx context.Context, p *examinedPack) (err error) {
	if err := k.v.packs.Tend(ctx, p.Pack); err != nil {
		k.v.Log.Warn("a pack was not mended", "pack", p.ID, "error", err)
	}
	p.Condition, err = k.v.packs.Examine(ctx, p.Pack)
	if err == nil && !p.Degraded && !p.Misplaced && !p.Lost {
		k.found.PacksMended++
	}
	return err
}
