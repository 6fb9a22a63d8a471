package store

import "context"

// A hint in a context tells a back end what a call is for. Contexts pass through every wrapper.
type hint int

const (
	opening hint = iota
	withoutVolumes
	justSeen
	checksums
	alsoAsking
	alsoStatting
)

// Opening marks a Stat that opens a file for a reader. It gets the NameNode's own block tokens even
// on a connection that could do without, and so the audit log has the read.
func Opening(ctx context.Context) context.Context { return context.WithValue(ctx, opening, true) }

// IsOpening reports whether the context is from Opening.
func IsOpening(ctx context.Context) bool { return ctx.Value(opening) != nil }

// WithoutVolumes has Nodes leave out Free and Volumes, which are most of a report.
func WithoutVolumes(ctx context.Context) context.Context {
	return context.WithValue(ctx, withoutVolumes, true)
}

// WantsVolumes reports whether the context is not from WithoutVolumes.
func WantsVolumes(ctx context.Context) bool { return ctx.Value(withoutVolumes) == nil }

// JustSeen marks a call by inode that directly follows a StatInode which found the file. That look
// stands in for the one by which HDFS's back end makes sure that no other file has the inode's name.
// Nothing that takes time may come between the two, or a change could reach that other file.
// The back end does not look after such a change either.
func JustSeen(ctx context.Context) context.Context { return context.WithValue(ctx, justSeen, true) }

// IsJustSeen reports whether the context is from JustSeen.
func IsJustSeen(ctx context.Context) bool { return ctx.Value(justSeen) != nil }

// LearningChecksums has ReadReplica store the replica's kind of checksums, which its node names
// anyway. That spares a call to ReplicaCRC.
func LearningChecksums(ctx context.Context, kind *Checksums) context.Context {
	return context.WithValue(ctx, checksums, kind)
}

// TellChecksums is a back end's side of LearningChecksums.
func TellChecksums(ctx context.Context, kind Checksums) {
	if to, wanted := ctx.Value(checksums).(*Checksums); wanted {
		*to = kind
	}
}

// An AttrQuestion is whether a file has an attribute, and with what value.
type AttrQuestion struct {
	Inode             uint64
	Name              string
	Answered, Present bool
	Value             []byte
}

// AlsoAsking has Attr on the question's file answer that too, if it can with the same call. It is only
// for the superuser: from anyone else, HDFS then hides a trusted attribute where it would have refused.
func AlsoAsking(ctx context.Context, q *AttrQuestion) context.Context {
	return context.WithValue(ctx, alsoAsking, q)
}

// AlsoAsked is a back end's side of AlsoAsking. It returns nil if there is no question about the file.
func AlsoAsked(ctx context.Context, inode uint64) *AttrQuestion {
	if q, asked := ctx.Value(alsoAsking).(*AttrQuestion); asked && q.Inode == inode {
		return q
	}
	return nil
}

// An InodesQuestion asks after several files, of which none is likely to have been deleted.
type InodesQuestion struct {
	Inodes []uint64
	// Found has what StatInode would have given. That a file is not in it says nothing.
	Found map[uint64]File
}

// AlsoStatting has StatInode answer the question too, if it can with the same call.
func AlsoStatting(ctx context.Context, q *InodesQuestion) context.Context {
	return context.WithValue(ctx, alsoStatting, q)
}

// AlsoStatted is a back end's side of AlsoStatting. It returns nil if there is no question.
func AlsoStatted(ctx context.Context) *InodesQuestion {
	q, _ := ctx.Value(alsoStatting).(*InodesQuestion)
	return q
}
