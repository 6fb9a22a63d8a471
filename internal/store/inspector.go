package store

import "context"

// An Inspector is a Cluster that can tell how it is set up. Only diagnosis asks, so a back end
// need not be one.
type Inspector interface {
	Settings(ctx context.Context) (Settings, error)
	// Guarded reports whether a block from Stat came with a token that DataNodes will ask for.
	Guarded(b Block) bool
	// Confines describes a directory that exists. The NameNode may walk its tree to answer.
	Confines(ctx context.Context, dir string) (Confines, error)
	// Enclosures names the encryption zone and the snapshottable directory that an existing
	// directory is in, or is. Either may be empty.
	Enclosures(ctx context.Context, dir string) (zone, snapshottable string, err error)
}

// Settings are keyed and spelled as in Hadoop's XML files.
type Settings struct {
	User   string            // Whom the calls are made as.
	Server map[string]string // What the NameNode says of itself.
	// Files is what was read in Dir, on this host. The daemons may have been given others.
	Files map[string]string
	Dir   string
}

// Confines are a directory's own quotas, and its use of space.
type Confines struct {
	Bytes                 int64 // Of all replicas.
	SpaceQuota, NameQuota int64 // Negative if not set.
}
