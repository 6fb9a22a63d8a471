package testcluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// CutOff makes DataNodes hang up halfway through every block read, until Thaw or Restart.
// Their other operations and their heartbeats go on. Open connections are closed.
func (c *Cluster) CutOff(uuids ...string) error { return c.onNodes("cutOff", uuids) }

// Freeze makes DataNodes accept data connections but send nothing, until Thaw or Restart.
// Their heartbeats go on. Open connections are closed.
func (c *Cluster) Freeze(uuids ...string) error { return c.onNodes("freeze", uuids) }

// Thaw undoes Freeze and CutOff. The requests that were held up are then served.
func (c *Cluster) Thaw(uuids ...string) error { return c.onNodes("thaw", uuids) }

// PauseHeartbeats keeps the NameNode's orders, such as to delete a replica, from reaching the
// nodes. They serve as before, but are stale after 30 s.
func (c *Cluster) PauseHeartbeats(uuids ...string) error { return c.onNodes("pauseHeartbeats", uuids) }

// ResumeHeartbeats undoes PauseHeartbeats.
func (c *Cluster) ResumeHeartbeats(uuids ...string) error {
	return c.onNodes("resumeHeartbeats", uuids)
}

// RemoveReplica deletes a replica from a running DataNode, and waits until the NameNode knows.
func (c *Cluster) RemoveReplica(uuid string, block int64) error {
	return c.do("removeReplica", args{"node": uuid, "block": block})
}

// FlipBit flips one bit of the byte at offset in a replica, so that its HDFS checksum no longer
// matches. Nobody knows until the replica is read. A second call undoes the first.
func (c *Cluster) FlipBit(uuid string, block, offset int64) error {
	data, _, err := c.ReplicaFiles(uuid, block)
	if err != nil {
		return err
	}
	return flipBit(data, offset)
}

// Alter is FlipBit with the HDFS checksum recomputed, so that HDFS cannot tell.
func (c *Cluster) Alter(uuid string, block, offset int64) error {
	data, meta, err := c.ReplicaFiles(uuid, block)
	if err != nil {
		return err
	}
	if err := flipBit(data, offset); err != nil {
		return err
	}
	if err := recomputeChecksum(data, meta, offset); err != nil {
		return fmt.Errorf("recompute a checksum in %s: %w", meta, err)
	}
	return c.do("forgetChecksum", args{"node": uuid, "block": block})
}

// Pin marks a replica as a DataNode does when a writer favours it. That counts only with
// dfs.datanode.block-pinning.enabled.
func (c *Cluster) Pin(uuid string, block int64) error {
	data, _, err := c.ReplicaFiles(uuid, block)
	if err != nil {
		return err
	}
	return os.Chmod(data, 0o644|fs.ModeSticky)
}

// ReplicaFiles returns the local paths of a finalized replica's bytes and of its checksums.
func (c *Cluster) ReplicaFiles(uuid string, block int64) (data, meta string, err error) {
	i := slices.IndexFunc(c.nodes, func(n Node) bool { return n.UUID == uuid })
	if i < 0 {
		return "", "", fmt.Errorf("no DataNode has the UUID %q", uuid)
	}
	name := fmt.Sprintf("blk_%d", block)
	for _, dir := range c.nodes[i].DataDirs {
		found, err := fs.Glob(os.DirFS(dir), "current/BP-*/current/finalized/*/*/"+name+"_*.meta")
		if err != nil {
			return "", "", err
		}
		if len(found) > 0 {
			meta = filepath.Join(dir, found[0])
			return filepath.Join(filepath.Dir(meta), name), meta, nil
		}
	}
	return "", "", fmt.Errorf("%s (%s) holds no replica of %s: %w", c.nodes[i].Name, uuid, name, fs.ErrNotExist)
}

func flipBit(path string, offset int64) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	var b [1]byte
	if _, err := f.ReadAt(b[:], offset); err != nil {
		return fmt.Errorf("%s has no byte at offset %d: %w", path, offset, err)
	}
	b[0] ^= 1
	_, err = f.WriteAt(b[:], offset)
	return err
}

// recomputeChecksum rewrites the CRC of the chunk that holds offset. A .meta file has a version
// (2 bytes), a checksum type (1), the chunk size (4), and then a big-endian CRC for each chunk.
func recomputeChecksum(dataPath, metaPath string, offset int64) error {
	meta, err := os.OpenFile(metaPath, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer meta.Close()
	var header [7]byte
	if _, err := io.ReadFull(meta, header[:]); err != nil {
		return err
	}
	polynomial, known := map[byte]uint32{1: crc32.IEEE, 2: crc32.Castagnoli}[header[2]]
	chunkSize := int64(binary.BigEndian.Uint32(header[3:]))
	if !known || chunkSize == 0 {
		return errors.New("its header names neither CRC32 nor CRC32C")
	}
	data, err := os.Open(dataPath)
	if err != nil {
		return err
	}
	defer data.Close()
	chunk := offset / chunkSize
	crc := crc32.New(crc32.MakeTable(polynomial))
	if _, err := io.Copy(crc, io.NewSectionReader(data, chunk*chunkSize, chunkSize)); err != nil {
		return err
	}
	_, err = meta.WriteAt(crc.Sum(nil), int64(len(header))+chunk*crc32.Size)
	return err
}
