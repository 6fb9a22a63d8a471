package embedded

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A session is the host's side of one link. It has at most one block under way, which is given up if
// the link breaks.
type session struct {
	host   *host
	writer store.BlockWriter
}

func (s *session) answer(ctx context.Context, q request) (r reply, err error) {
	c := s.host.Cluster
	switch q.Op {
	case "Hello":
	case "Stat":
		r.File, err = c.Stat(ctx, q.Path)
	case "StatInode":
		r.File, err = c.StatInode(ctx, q.ID)
	case "PathOf":
		r.Text, err = c.PathOf(ctx, q.ID)
	case "List":
		r.Files, err = s.page(ctx, q.Path, q.Name)
	case "Attr":
		r.Data, err = c.Attr(ctx, q.ID, q.Name)
		r.Flag = r.Data != nil
	case "AttrAt":
		r.Data, err = c.AttrAt(ctx, q.Path, q.Name)
		r.Flag = r.Data != nil
	case "Snapshots":
		r.Paths, err = c.Snapshots(ctx)
	case "Snapshottable":
		r.Paths, err = c.Snapshottable(ctx)
	case "KeptReplication":
		var replicas int
		replicas, err = c.KeptReplication(ctx, q.ID)
		r.N = int64(replicas)
	case "QuotaLeft":
		r.Quotas, err = c.QuotaLeft(ctx, q.Path)
	case "BlockExists":
		r.Flag, err = c.BlockExists(ctx, q.Name, q.ID)
	case "Nodes":
		if !q.Flag {
			ctx = store.WithoutVolumes(ctx)
		}
		r.Nodes, err = c.Nodes(ctx)
	case "StandIns":
		r.StandIns, err = c.StandIns(ctx)
	case "StoragePolicy":
		r.Policy, err = c.StoragePolicy(ctx, int(q.N))
	case "SafeMode":
		r.Flag, err = c.SafeMode(ctx)

	case "Mkdir":
		err = c.Mkdir(ctx, q.Path)
	case "Touch":
		err = c.Touch(ctx, q.Path)
	case "Concat":
		err = c.Concat(ctx, q.Path, q.Paths)
	case "Shorten":
		err = c.Shorten(ctx, q.Path, q.Length)
	case "Rename":
		err = c.Rename(ctx, q.Path, q.Name)
	case "Delete":
		err = c.Delete(ctx, q.Path)
	case "SetReplication":
		err = c.SetReplication(ctx, q.ID, int(q.N))
	case "SetStoragePolicy":
		err = c.SetStoragePolicy(ctx, q.ID, int(q.N))
	case "SetAttr":
		err = c.SetAttr(ctx, q.ID, q.Name, attrValue(q.Data, q.Flag))
	case "CreateSnapshot":
		err = c.CreateSnapshot(ctx, q.Path, q.Name)
	case "DeleteSnapshot":
		err = c.DeleteSnapshot(ctx, q.Path, q.Name)

	case "Ping":
		err = c.Ping(ctx, q.Node)
	case "ReadReplica":
		r.Data, err = s.readPiece(store.LearningChecksums(ctx, &r.Checksums), q)
	case "MoveReplica":
		err = c.MoveReplica(ctx, q.Block, q.Move)
	case "ReplicaCRC":
		r.CRC, err = c.ReplicaCRC(ctx, q.Block, q.Node)
	case "ReplicaLength":
		r.N, err = c.ReplicaLength(ctx, q.Block, q.Node)
	case "RequestReport":
		err = c.RequestReport(ctx, q.Node)
	case "ReportCorrupt":
		err = c.ReportCorrupt(ctx, q.Block, q.Node)

	case "LastEdit":
		r.N, err = c.LastEdit(ctx)
	case "Edits":
		r.Edits, err = c.Edits(ctx, q.N)
	case "CorruptFiles":
		r.Paths, err = c.CorruptFiles(ctx, int(q.N))
	case "RollingUpgrade":
		r.Flag, err = c.RollingUpgrade(ctx)

	case "Create":
		return s.startWriter(func() (store.BlockWriter, error) { return c.Create(ctx, q.NewFile) })
	case "WriteReplica":
		return s.startWriter(func() (store.BlockWriter, error) { return c.WriteReplica(ctx, q.Block, q.Replica, q.Checksums) })
	case "Write", "Commit", "Abort":
		return s.useWriter(q)
	default:
		err = fmt.Errorf("an older release of hdfsraid has the embedded store open, and does not know %s; restart it", q.Op)
	}
	return r, err
}

// attrValue restores the difference between an empty value and none, which gob loses.
func attrValue(data []byte, present bool) []byte {
	if !present {
		return nil
	}
	return append([]byte{}, data...)
}

func (s *session) page(ctx context.Context, dir, after string) (files []store.File, _ error) {
	for f, err := range s.host.List(ctx, dir, after) {
		if err != nil {
			return nil, err
		}
		files = append(files, f)
		if len(files) == pageSize {
			break
		}
	}
	return files, nil
}

// readPiece gives the start of a range. With an error, it gives the sound bytes that came before.
func (s *session) readPiece(ctx context.Context, q request) ([]byte, error) {
	r, err := s.host.ReadReplica(ctx, q.Block, q.Node, q.N, q.Length)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data := make([]byte, min(q.Length, piece))
	n, err := io.ReadFull(r, data)
	return data[:n], err
}

func (s *session) startWriter(start func() (store.BlockWriter, error)) (reply, error) {
	s.dropWriter()
	if !s.host.admitWriter() {
		return reply{Leaving: true}, nil
	}
	w, err := start()
	if err != nil {
		s.host.dismissWriter()
		return reply{}, err
	}
	s.writer = w
	return reply{Block: w.Block()}, nil
}

func (s *session) useWriter(q request) (r reply, err error) {
	if s.writer == nil {
		return r, errors.New("no block is being written")
	}
	if q.Op == "Write" {
		_, err = s.writer.Write(q.Data)
		return r, err
	}
	defer s.dropWriter()
	if q.Op == "Commit" {
		err = s.writer.Commit()
	}
	return reply{Block: s.writer.Block()}, err
}

func (s *session) dropWriter() {
	if s.writer != nil {
		s.writer.Abort()
		s.writer = nil
		s.host.dismissWriter()
	}
}
