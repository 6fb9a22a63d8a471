package rescue

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	// inodesCompared is how many of a commit's inodes are looked up to tell whose it is.
	inodesCompared = 1000
	// proof is the kinship that only a shared random id gives.
	proof = 1 << 20
)

// A lineage is a checkpoint, or a volume's first commit, with the commits that follow from it.
type lineage struct {
	first   *foundRecord
	records []*foundRecord // In order, from the first on.
	index   *index.Index
	packs   map[packstore.ID]bool // All that its records have named, dropped ones too.
	home    vault.Location        // Zero until one of them proves to be raided.
	// replaced is set if another lineage is a later state of the same volume.
	replaced bool
}

func (l *lineage) last() *foundRecord { return l.records[len(l.records)-1] }

// empty lineages have only a root, and so are all alike.
func (l *lineage) empty() bool { return l.index.Totals().Files <= 1 && len(l.packs) == 0 }

func (l *lineage) learn(id packstore.ID, p *packs) {
	if id == model.VoidPack {
		return // Any volume may name it, so it proves no kinship.
	}
	l.packs[id] = true
	if home, raided := p.homes[id]; raided {
		l.home = home
	}
}

// mayPrecede reports whether one head can be an earlier one of the same volume as another.
func mayPrecede(a, b model.Head) bool {
	return a.Seq <= b.Seq && a.Layer <= b.Layer && a.LastIno <= b.LastIno && a.LastChunk <= b.LastChunk
}

// mayCover reports whether the lineage's checkpoint can have made a record obsolete.
func (l *lineage) mayCover(r *foundRecord) bool {
	return l.first.checkpoint && l.first.start.Pool == r.start.Pool && r.id() < l.first.id() && mayPrecede(r.head, l.first.head)
}

// accepts reports whether a commit can be the lineage's next.
func (l *lineage) accepts(c *model.Commit) bool {
	head := l.index.Head()
	if c.Head.Seq != head.Seq+1 {
		return false
	}
	last := head.LastChunk // A volume numbers its chunks with no gap.
	for _, chunk := range c.Chunks {
		if chunk.ID > head.LastChunk {
			last++
		}
	}
	return last == c.Head.LastChunk && l.index.Validate(c) == nil
}

// kinship weighs the signs that a commit is of the lineage's volume, at whatever time. It is
// negative if that cannot be. A record does not name its volume, but packs have random ids, and a
// file keeps the access time of its creation until someone sets another.
func (l *lineage) kinship(c *model.Commit, p *packs) (weight int) {
	ids := slices.Clone(c.Dropped)
	for _, pack := range c.Packs {
		ids = append(ids, pack.ID)
	}
	for _, id := range ids {
		home, raided := p.homes[id]
		switch {
		case l.packs[id] || raided && home.ID == l.home.ID:
			return proof
		case raided && l.home.Volume != "":
			return -1
		}
	}
	for _, n := range c.Inodes[:min(len(c.Inodes), inodesCompared)] {
		old, found, _ := l.index.Inode(n.Ino) // An index that cannot be read fails the run later.
		if found && old.Type() == n.Type() && old.Atime == n.Atime {
			weight += 2
		}
	}
	return weight
}

// replaces reports whether the lineage is a later state of another's volume. Equal times alone do
// not prove it, since two volumes may be copies of one tree: then the other must have nothing to give.
func (l *lineage) replaces(old *lineage, p *packs) bool {
	if l == old || !l.mayCover(old.first) || !mayPrecede(old.index.Head(), l.index.Head()) {
		return false
	}
	if l.home.Volume != "" && old.home.Volume != "" {
		return l.home.ID == old.home.ID
	}
	hasPacks := false
	for id := range old.packs {
		if l.packs[id] {
			return true
		}
		hasPacks = hasPacks || p.hasTrace(id)
	}
	root, _, _ := l.index.Inode(model.Root)
	oldRoot, _, _ := old.index.Inode(model.Root)
	return !hasPacks && root.Atime == oldRoot.Atime
}
