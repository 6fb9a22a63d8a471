package sim

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

// atRest reports whether a file is raided, and nothing that the daemon knows of calls for work on it.
func (s *sim) atRest(f *file) bool {
	return s.finalParity(f) != nil && !s.busy(f) && !s.shell.running() && !f.shaken && s.stopped == 0 && time.Since(s.faulted) > inFlight
}

func (s *sim) fileAtRest() *file {
	if at := slices.IndexFunc(s.files, s.atRest); at >= 0 {
		return s.files[at]
	}
	return nil
}

// usableFiles are the live ones that users may change.
func (s *sim) usableFiles() []*file {
	return slices.DeleteFunc(s.liveFiles(), func(f *file) bool {
		f.copied = f.copied && f.Replication < f.full
		return f.copied
	})
}

// release is an owner's setrep 3, after which nothing but an operator may thin the file.
func (s *sim) release(*file) bool {
	f := s.fileAtRest()
	if f == nil || f.Replication >= 3 || s.SetReplication(context.Background(), f.Inode, 3) != nil {
		return false
	}
	s.note("release", "%s", f.Path)
	f.Replication, f.released, f.raised = 3, true, true
	f.shake()
	return true
}

// distcp copies a raided file with its replication. The copy is then bare, and the rule on bare
// files says how soon it must have its replicas.
func (s *sim) distcp(*file) bool {
	original := s.fileAtRest()
	// A copy with an owner's choice of replicas is recognised only for as long as the original has that number.
	if original == nil || original.raised || s.safeMode() || len(s.liveFiles()) >= s.mostFiles() {
		return false
	}
	temporary, name := s.newName("/tmp"), s.newName("/elsewhere")
	err := s.Put(temporary, bytes.NewReader(original.data), local.PutOptions{BlockSize: int64(s.blockSize), Replication: original.Replication})
	// The nodes may be full, or a concat may have left short blocks in the original.
	if err != nil || !slices.EqualFunc(s.File(temporary).Blocks, original.Blocks, func(a, b store.Block) bool { return a.Length == b.Length }) {
		s.Must(s.Delete(context.Background(), temporary))
		return false
	}
	s.Must(s.Move(temporary, name))
	f := &file{full: original.full, copied: true, made: time.Now()}
	f.origin = member{block: original.blocks[0], stamp: original.blocks[0].stamp}
	s.record(f, name, original.data)
	s.files = append(s.files, f)
	s.note("distcp", "%s to %s", original.Path, name)
	f.shake()
	return true
}

// giveUpCopies is for a process that has purged parity. Only its original's parity tells a copy from
// a file that is meant to be thin. If that goes before anyone was to look, the copy is left to its owner.
func (s *sim) giveUpCopies(by *process) {
	for _, f := range s.files {
		if !f.copied || f.origin.block == nil || !f.live() || f.Replication >= f.full || len(f.stripes()) > 0 {
			continue
		}
		tells := func(st *stripe) bool {
			return slices.ContainsFunc(st.members, func(m member) bool { return m.block == f.origin.block && m.stamp == f.origin.stamp })
		}
		if slices.ContainsFunc(f.origin.stripes, tells) {
			continue
		}
		f.origin = member{}
		looked := by == s.daemonProcess && (by.began.After(f.made) || !s.onlyPasses && time.Since(f.made) > inFlight)
		if !looked {
			s.Must(s.SetReplication(context.Background(), f.Inode, f.full))
			s.note("restore by hand", "%s", f.Path)
		}
	}
}
