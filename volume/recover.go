package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

var errRecovering = errors.New("it is read-only, since it was recovered while packs could not be read; " +
	"bring DataNodes back and run raidvolume recover, or give that --accept-loss")

// A Recovery is how a volume stands after Recover.
type Recovery struct {
	Name      string `json:"name"`
	Commit    uint64 `json:"commit"`
	Files     int64  `json:"files"`
	ReadOnly  bool   `json:"read_only"`
	PacksLost int    `json:"packs_lost"`
	// Affected is the sorted paths, from the volume's root, of the files with bytes in lost packs.
	Affected []string `json:"affected"`
	// JournalLost is those of them that have lost bytes to damage in the journal. Nothing brings
	// those back, so they do not make the volume read-only.
	JournalLost []string `json:"journal_lost"`
	// SetAside is where a journal that could not be replayed was put.
	SetAside string `json:"set_aside,omitempty"`
}

// Recover lists the files that cannot be read whole. It makes a read-only volume writable if there
// are none, or if their loss is accepted. They then stay, and heal if their packs come back.
func (v *Volume) Recover(ctx context.Context, acceptLoss bool) (Recovery, error) {
	r := Recovery{Name: v.settings.Name, SetAside: v.setAside}
	if v.tree == nil {
		return r, errInspecting
	}
	err := v.keeping.Do(ctx, func() error {
		packs, err := v.packs.examineForLoss(ctx, v.index)
		if err != nil {
			return err
		}
		lost := lostPacks(packs)
		r.Affected, err = v.filesUsing(lost, nil)
		if err != nil {
			return err
		}
		r.JournalLost, err = v.journalLosses()
		if err != nil {
			return err
		}
		r.Affected = union(r.Affected, r.JournalLost)
		state := v.cacheDir.state
		if !state.writable() {
			state.Unexamined, state.ReadOnly = false, len(lost) > 0 && !acceptLoss
			if err := v.cacheDir.save(state); err != nil {
				return err
			}
			v.setReadOnly(state.ReadOnly)
		}
		r.Commit, r.PacksLost, r.ReadOnly = v.index.Head().Seq, len(lost), state.ReadOnly
		r.Files, _ = v.tree.Totals()
		return nil
	})
	if err != nil {
		return r, fmt.Errorf("recover volume %s: %w", r.Name, err)
	}
	return r, nil
}

func (v *Volume) setReadOnly(on bool) {
	v.readOnly.Store(on)
	if on {
		v.tree.Layers.SetReadOnly(errRecovering)
	} else {
		v.tree.Layers.SetReadOnly(nil)
	}
}

// lostPacks leaves out those that no file uses, and the voidPack.
func lostPacks(packs []examinedPack) map[packstore.ID]bool {
	lost := map[packstore.ID]bool{}
	for _, p := range packs {
		if p.Lost && p.Live > 0 && p.ID != voidPack.ID {
			lost[p.ID] = true
		}
	}
	return lost
}

func (v *Volume) filesUsing(packs map[packstore.ID]bool, chunks map[model.ChunkID]bool) ([]string, error) {
	paths := []string{}
	if len(packs)+len(chunks) == 0 {
		return paths, nil
	}
	for path, err := range v.index.FilesUsing(packs, chunks) {
		if err != nil {
			return nil, err
		}
		paths = append(paths, path)
	}
	slices.Sort(paths)
	return paths, nil
}
