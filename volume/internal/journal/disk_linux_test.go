package journal

import (
	"errors"
	"os"
	"testing"
)

func TestADiskThatIsAwayIsNotDamage(t *testing.T) {
	f, err := Create(scratch(t), 1, nil)
	ok(t, err)
	defer f.Abandon()
	blob, err := f.Append([]byte("a"), Sum([]byte("data")))
	ok(t, err)
	away, err := os.OpenFile("/proc/self/mem", os.O_RDWR, 0) // Its first page gives EIO to reads and writes.
	ok(t, err)
	ok(t, f.file.Close())
	f.file = away
	err = blob.Scrub(0, 4)
	if _, lost := blob.Stretch(0, 4); lost || err == nil || errors.Is(err, ErrDamaged) {
		t.Errorf("it gave %v, and lost is %v", err, lost)
	}
}
