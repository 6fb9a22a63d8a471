// Package index keeps a volume as of its last commit in a local file. The file is disposable: the
// records in the cluster can rebuild it.
package index

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

var (
	// ErrDamaged means that the file should be deleted and rebuilt. Any call can give it.
	ErrDamaged = errors.New("the index is damaged")
	// ErrNewer means that a later release wrote the file.
	ErrNewer = errors.New("the index has a newer format")
	// ErrInvalid means that a commit was refused, and changed nothing.
	ErrInvalid = errors.New("the commit does not fit the volume")
)

const version = 2

var summaryKey = []byte("summary") // Both the bucket and its one key.

func newer(v uint64) error {
	return fmt.Errorf("%w (it is version %d, and this release reads %d); upgrade hdfsraid", ErrNewer, v, version)
}

// An Index is safe for concurrent use.
type Index struct {
	*database
	asOf *model.Snapshot // Nil for the live tree.
}

// A database is the open file, which the live tree and its snapshots share.
type database struct {
	db      *bolt.DB
	summary atomic.Pointer[summary]
	touched atomic.Uint64 // Blocks read.
	// Changes hold walks for writing, and long reads hold it for reading. A change that had to
	// remap the file during a long read would wait inside bbolt, and stop every short read too.
	walks sync.RWMutex

	path       string
	swapping   sync.RWMutex // Either this or walks allows using db. Replacing it takes both.
	stepRows   int
	forgetting atomic.Pointer[[]model.SnapshotID]
}

var _ model.Base = (*Index)(nil)

// Open makes the file if there is none, and otherwise checks all of it.
func Open(path string) (*Index, error) {
	x := &Index{database: &database{path: path, stepRows: stepRows}}
	var file *os.File
	err := guard(func() (err error) {
		options := boltOptions()
		options.OpenFile = func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		}
		x.db, err = bolt.Open(path, 0o600, options)
		if err != nil {
			return explainOpen(err)
		}
		return x.load(file)
	})
	if err == nil {
		return x, nil
	}
	if x.db != nil {
		x.db.Close()
	} else if file != nil {
		// If bbolt panicked, its mapping outlives the file and would keep the lock.
		_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN)
		file.Close()
	}
	return nil, fmt.Errorf("open %s: %w", path, err)
}

func boltOptions() *bolt.Options {
	return &bolt.Options{Timeout: time.Millisecond, PageSize: 4096, FreelistType: bolt.FreelistMapType, NoStatistics: true}
}

func explainOpen(err error) error {
	_, ofPath := errors.AsType[*fs.PathError](err)
	_, ofSystem := errors.AsType[syscall.Errno](err)
	switch {
	case ofPath || ofSystem:
		return err
	case errors.Is(err, bolterrors.ErrTimeout):
		return errors.New("another process has the index open")
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

func (x *Index) load(file *os.File) error {
	// The check below takes pages in no order, which is slow unless they are cached.
	size, err := io.Copy(io.Discard, file)
	if err != nil {
		return err
	}
	blank, lacking := false, false
	err = x.db.View(func(tx *bolt.Tx) error {
		if tx.Size() > size {
			return fmt.Errorf("%w: it has %d of its %d bytes", ErrDamaged, size, tx.Size())
		}
		if first, _ := tx.Cursor().First(); first == nil {
			blank = true
			return nil
		}
		s := &snapshot{x: x, tx: tx}
		defer s.release()
		sum, err := s.summary()
		blank = sum.restoring
		if err != nil || blank {
			return err
		}
		x.summary.Store(&sum)
		lacking = slices.ContainsFunc(tableNames[:], func(name string) bool { return tx.Bucket([]byte(name)) == nil })
		return s.checkBlocks(sum)
	})
	if err == nil && blank {
		return x.empty()
	}
	if err == nil && lacking {
		return x.addTables()
	}
	return err
}

// addTables brings a sound file of an older version up to date.
func (x *Index) addTables() error {
	return x.update(func(s *snapshot) (summary, error) {
		for _, name := range tableNames {
			if _, err := s.tx.CreateBucketIfNotExists([]byte(name)); err != nil {
				return summary{}, err
			}
		}
		return s.summary()
	})
}

// empty leaves every table there, with no rows.
func (x *Index) empty() error {
	return x.update(func(s *snapshot) (summary, error) {
		for _, name := range append(tableNames[:], string(summaryKey)) {
			if err := s.tx.DeleteBucket([]byte(name)); err != nil && !errors.Is(err, bolterrors.ErrBucketNotFound) {
				return summary{}, err
			}
			if _, err := s.tx.CreateBucket([]byte(name)); err != nil {
				return summary{}, err
			}
		}
		return summary{}, nil
	})
}

// Close waits for the calls under way.
func (x *Index) Close() error {
	x.walks.Lock()
	defer x.walks.Unlock()
	return x.db.Close()
}

// A damage is the panic of code that finds the file corrupt. bbolt panics or faults on a corrupt
// page, so every use of the file needs guard anyway.
type damage string

func guard(do func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", ErrDamaged, cause)
		}
	}()
	return do()
}

// view is for short reads.
func (x *Index) view(do func(*snapshot) error) error {
	x.swapping.RLock()
	defer x.swapping.RUnlock()
	return guard(func() error {
		return x.db.View(func(tx *bolt.Tx) error {
			s := &snapshot{x: x, tx: tx}
			if x.asOf != nil && (!s.has(snapshots, snapshotKey(x.asOf.ID)) || x.isForgetting(x.asOf.ID)) {
				return model.ErrNoSnapshot
			}
			return do(s)
		})
	})
}

// walk is for long reads, which changes wait for.
func (x *Index) walk(do func(*snapshot) error) error {
	x.walks.RLock()
	defer x.walks.RUnlock()
	return x.view(func(s *snapshot) error {
		defer s.release()
		return do(s)
	})
}

// update makes one durable change, whose summary do returns. The caller holds walks.
func (x *Index) update(do func(*snapshot) (summary, error)) error {
	var sum summary
	err := guard(func() error {
		tx, err := x.db.Begin(true)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }() // It fails only after Commit.
		s := &snapshot{x: x, tx: tx}
		sum, err = do(s)
		if err != nil {
			return err
		}
		if err := s.bucket(summaryKey).Put(summaryKey, seal(summaryKey, encodeSummary(sum))); err != nil {
			return err
		}
		return tx.Commit()
	})
	if err != nil {
		return err
	}
	if sum.restoring {
		sum = summary{}
	}
	x.summary.Store(&sum)
	return nil
}
