package group

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"runtime/debug"

	"github.com/hdfsraid/hdfsraid/internal/control/table"
)

// A stateDir is where a member keeps its table and Raft's files.
type stateDir string

func (d stateDir) table() string { return filepath.Join(string(d), "table.db") }

func (d stateDir) raft() string { return filepath.Join(string(d), "raft") }

// explain adds the next step to an error from the state on disk.
func (d stateDir) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, table.ErrLocked):
		return fmt.Errorf("%w; stop the other RaidNode, or give each its own state_dir", err)
	case errors.Is(err, table.ErrNewer):
		return fmt.Errorf("%w; upgrade, or delete state_dir (%s), which is rebuilt", err, d)
	case errors.Is(err, table.ErrCorrupt):
		return fmt.Errorf("%w; delete state_dir (%s), which is rebuilt", err, d)
	}
	return fmt.Errorf("%w; set state_dir to a directory that this user can write, on a disk with room", err)
}

// load runs a step that reads Raft's files. Both bbolt and Raft panic on some damage.
func (d stateDir) load(step func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
		if _, system := errors.AsType[*fs.PathError](err); err != nil && !system {
			err = fmt.Errorf("load %s: %w: %w", d.raft(), table.ErrCorrupt, err)
		}
		err = d.explain(err)
	}()
	return step()
}
