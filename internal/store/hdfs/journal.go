package hdfs

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Hadoop's numbers for the events that we read, and for asking about an upgrade.
const (
	closeEvent        = 1
	appendEvent       = 2
	renameEvent       = 3
	metadataEvent     = 4
	unlinkEvent       = 5
	truncateEvent     = 6
	replicationChange = 1 // Among the kinds of metadata.
	attributeChange   = 5
	queryUpgrade      = 1
)

// A journal implements store.Journal.
type journal struct{ *link }

// LastEdit implements store.Journal.
func (j journal) LastEdit(ctx context.Context) (int64, error) {
	var reply pb.EditNumber
	if err := j.namenode.call(ctx, "getCurrentEditLogTxid", new(pb.Empty), &reply); err != nil {
		return 0, describe(err, "find the end of the edit log")
	}
	return reply.GetNumber(), nil
}

// Edits implements store.Journal.
func (j journal) Edits(ctx context.Context, after int64) (store.Edits, error) {
	var reply pb.EditsReply
	if err := j.namenode.call(ctx, "getEditsFromTxid", &pb.EditNumber{Number: proto.Int64(after + 1)}, &reply); err != nil {
		return store.Edits{}, describe(err, "read the edit log")
	}
	return readEdits(reply.GetEdits(), after)
}

func readEdits(list *pb.EditList, after int64) (store.Edits, error) {
	if list.GetLast() < 0 {
		return store.Edits{Last: after}, nil
	}
	edits := store.Edits{Last: list.GetLast(), More: list.GetLast() < list.GetSynced(), Gap: list.GetFirst() != after+1}
	for _, edit := range list.GetEdits() {
		if len(edit.GetEvents()) == 0 {
			continue
		}
		// The first event tells all. Only a concat has more: its sources go, and its target closes.
		var event store.Event
		switch first := edit.GetEvents()[0]; {
		case first.GetKind() == appendEvent && len(edit.GetEvents()) > 1:
			event.Kind = store.Concatenated
		case first.GetKind() == appendEvent:
			event.Kind = store.Appended
		case first.GetKind() == renameEvent:
			event.Kind = store.Renamed
		case first.GetKind() == unlinkEvent:
			event.Kind = store.Deleted
		case first.GetKind() == truncateEvent:
			event.Kind = store.Truncated
		case first.GetKind() == closeEvent:
			event.Kind = store.Closed
		case first.GetKind() == metadataEvent:
			event.Kind = store.Replicated
		default:
			continue
		}
		wanted, err := readContents(&event, edit.GetEvents()[0].GetContents())
		if err != nil {
			return store.Edits{}, fmt.Errorf("read the edit log: %w", err)
		}
		if !wanted {
			continue
		}
		edits.Events = append(edits.Events, event)
	}
	return edits, nil
}

// readContents fills in an event whose kind is set. Of all changes to metadata, only two are wanted.
func readContents(event *store.Event, contents []byte) (wanted bool, _ error) {
	if event.Kind != store.Closed && event.Kind != store.Replicated {
		var paths pb.EventPaths
		err := proto.Unmarshal(contents, &paths)
		event.Path, event.To = paths.GetPath(), paths.GetTo()
		return true, err
	}
	var numbered pb.NumberedEvent
	err := proto.Unmarshal(contents, &numbered)
	event.Path = numbered.GetPath()
	switch number := numbered.GetNumber(); {
	case event.Kind == store.Closed:
		event.Length, event.Time = number, time.UnixMilli(numbered.GetTimeMs())
	case number == attributeChange:
		event.Kind = store.Attributed
	case number != replicationChange:
		return false, err
	}
	return true, err
}

// CorruptFiles implements store.Journal.
func (j journal) CorruptFiles(ctx context.Context, limit int) ([]string, error) {
	var paths []string
	named, nameless := 0, 0
	seen := map[string]bool{}
	request := &pb.CorruptFilesRequest{Path: proto.String("/")}
	// The NameNode names a file once for each block, so a few files may fill many pages.
	for len(paths) < limit {
		var reply pb.CorruptFilesReply
		err := j.namenode.call(ctx, "listCorruptFileBlocks", request, &reply)
		if err != nil && strings.Contains(err.Error(), "replication queues have not been initialized") {
			break
		} else if err != nil {
			return nil, describe(err, "list corrupt files")
		}
		// The cookie counts the blocks that the NameNode has gone through. It leaves out those
		// whose file has no path from the root.
		named += len(reply.GetPage().GetPaths())
		if passed, err := strconv.Atoi(reply.GetPage().GetCookie()); err == nil {
			nameless = max(nameless, passed-named)
		}
		if len(reply.GetPage().GetPaths()) == 0 || reply.GetPage().GetCookie() == request.GetCookie() {
			break
		}
		for _, path := range reply.GetPage().GetPaths() {
			if !seen[path] && len(paths) < limit {
				seen[path], paths = true, append(paths, path)
			}
		}
		request.Cookie = reply.GetPage().Cookie
	}
	if nameless > 0 && len(paths) < limit {
		paths = append(paths, store.Nameless(nameless))
	}
	return paths, nil
}

// RollingUpgrade implements store.Journal.
func (j journal) RollingUpgrade(ctx context.Context) (bool, error) {
	var reply pb.UpgradeReply
	if err := j.namenode.call(ctx, "rollingUpgrade", &pb.UpgradeRequest{Action: proto.Int32(queryUpgrade)}, &reply); err != nil {
		return false, describe(err, "ask about a rolling upgrade")
	}
	return reply.GetUpgrade() != nil && reply.GetUpgrade().GetFinalizedMs() == 0, nil
}
