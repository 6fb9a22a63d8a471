package local

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"sync"
)

// A stored namespace is a line with its version and the CRC-32 of the rest, a line with its edition,
// and then the image. Version 1 has no edition.
const (
	imageVersion = 2
	imageHeader  = "hdfsraid-namespace %d %08x"
	editionLine  = "%s %d"

	// nodeCopies is how many racks keep a copy, beside the one at the top of the store.
	nodeCopies = 3
)

var (
	errDamagedImage = errors.New("every copy of the namespace is damaged; restore the whole directory from a backup")
	errNewerImage   = errors.New("upgrade hdfsraid")
)

// An edition is the namespace as one save left it.
type edition struct {
	store  string // A random id, which tells a copy on another store's disk from ours.
	number uint64 // Rises with each save.
	image  []byte
}

// sumOf starts from the version, so that a bad bit in that does not pass for a newer format.
func sumOf(version int, rest []byte) uint32 {
	return crc32.Update(uint32(version-1), crc32.IEEETable, rest)
}

func (e edition) encode() []byte {
	rest := fmt.Appendf(nil, editionLine+"\n%s", e.store, e.number, e.image)
	return fmt.Appendf(nil, imageHeader+"\n%s", imageVersion, sumOf(imageVersion, rest), rest)
}

func parseEdition(stored []byte) (e edition, _ error) {
	header, rest, _ := bytes.Cut(stored, []byte("\n"))
	var version int
	var sum uint32
	_, err := fmt.Sscanf(string(header), imageHeader, &version, &sum)
	switch {
	case err == nil && version > imageVersion && sum != sumOf(imageVersion, rest):
		return e, fmt.Errorf("the namespace has format %d, and this release reads up to %d; %w", version, imageVersion, errNewerImage)
	case err != nil || version < 1 || sum != sumOf(version, rest):
		return e, errDamagedImage
	case version == 1:
		return edition{image: rest}, nil
	}
	line, image, _ := bytes.Cut(rest, []byte("\n"))
	if _, err := fmt.Sscanf(string(line), editionLine, &e.store, &e.number); err != nil {
		return e, errDamagedImage
	}
	e.image = image
	return e, nil
}

// readCopies finds the latest edition among the sound copies, and reports whether it has all the
// copies that are due, and no other is left. It gives fs.ErrNotExist if there is no copy at all.
func (h *home) readCopies(nodes []*node) (complete bool, _ error) {
	var failure error
	var latestPath string
	var found, holders int
	var atTop bool
	for _, n := range append([]*node{nil}, nodes...) {
		path := h.dir.path(imageName)
		if n != nil {
			path = n.dir.path(imageName)
		}
		stored, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		found++
		var e edition
		if err == nil {
			e, err = parseEdition(stored)
		}
		if n != nil {
			n.hasNamespace = true
		}
		switch {
		case errors.Is(err, errNewerImage):
			return false, err
		case err != nil:
			failure = cmp.Or(failure, err)
		case latestPath != "" && e.store != h.last.store:
			return false, fmt.Errorf("%s and %s are not of the same store and format; move away the disk or the file that does not belong", latestPath, path)
		case latestPath == "" || e.number > h.last.number:
			h.last, latestPath, holders, atTop = e, path, 1, n == nil
		case e.number == h.last.number:
			holders++
		}
	}
	if latestPath == "" {
		return false, cmp.Or(failure, fs.ErrNotExist)
	}
	return atTop && holders == 1+nodeCopies && holders == found, nil
}

// writeCopies stores an image as the next edition. The copy at the top decides, and goes first: the
// first release reads only that one, and must refuse it before any other exists.
func (h *home) writeCopies(image []byte, nodes []*node) error {
	next := edition{store: cmp.Or(h.last.store, rand.Text()), number: h.last.number + 1, image: image}
	stored := next.encode()
	h.last = edition{store: next.store, number: next.number} // A write that fails may still have replaced the file.
	if err := h.dir.write(imageName, stored); err != nil {
		return err
	}
	h.last = next
	var racks [][]*node
	for i, n := range nodes {
		if i == 0 || n.rack != nodes[i-1].rack {
			racks = append(racks, nil)
		}
		racks[len(racks)-1] = append(racks[len(racks)-1], n)
	}
	// Racks that take no copy are no reason to fail, or a store with broken disks could not be repaired.
	for due := nodeCopies; due > 0 && len(racks) > 0; {
		taken := make([]bool, min(due, len(racks)))
		var writes sync.WaitGroup
		for i := range taken {
			writes.Go(func() { taken[i] = copyInto(racks[i], stored) })
		}
		writes.Wait()
		for _, ok := range taken {
			if ok {
				due--
			}
		}
		racks = racks[len(taken):]
	}
	for _, rack := range racks {
		copyInto(rack, nil)
	}
	return nil
}

// copyInto gives the namespace, unless that is nil, to the first node of a rack that takes it. The
// other nodes lose theirs: were an old copy the last one left, it would undo finished changes.
func copyInto(rack []*node, stored []byte) (taken bool) {
	for _, n := range rack {
		if !taken && stored != nil && !n.failed {
			n.hasNamespace = true
			taken = n.dir.write(imageName, stored) == nil
			if taken {
				n.stuck = false
				continue
			}
		}
		if n.hasNamespace && !n.failed {
			n.hasNamespace = n.dir.remove(imageName) != nil
			n.stuck = n.hasNamespace
		}
	}
	return taken
}

// replaceLostCopies writes the namespace again if a copy has gone or rotted since the last save, or
// a disk has come back with an old one.
func (h *home) replaceLostCopies(nodes []*node) {
	if h.last.image == nil {
		return
	}
	want := h.last.encode()
	stored, _ := os.ReadFile(h.dir.path(imageName)) // One that cannot be read differs too.
	lost := !bytes.Equal(stored, want)
	for _, n := range nodes {
		if n.hasNamespace && !n.stuck {
			stored, _ := os.ReadFile(n.dir.path(imageName))
			lost = lost || !bytes.Equal(stored, want)
			n.hasNamespace = !n.failed // If it returns, rescan sets this again.
		}
	}
	if lost {
		_ = h.writeCopies(h.last.image, nodes) // The next change tries again, and tells.
	}
}
