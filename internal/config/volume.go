package config

import (
	"cmp"
	"path"
	"path/filepath"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

// StorageLT stores a volume's packs as fountain codewords. Any other storage is a stripe code's id.
const StorageLT = "lt"

// Where a volume's changes must be before fsync returns.
const (
	FsyncCluster = "cluster"
	FsyncCache   = "cache"
)

const volumeCaches = "/var/cache/hdfsraid"

// A Volume is an entry under volumes.
type Volume struct {
	Name         string        `key:"name" as:"id" required:"true"`
	Path         string        `key:"path" as:"directory" required:"true"`
	CacheDir     string        `key:"cache_dir"`
	CacheSize    int64         `key:"cache_size" default:"20GiB" min:"8MiB"`
	Idle         time.Duration `key:"idle" default:"5m" min:"1ms"`
	Fsync        string        `key:"fsync" default:"cluster" words:"cluster,cache"`
	Storage      string        `key:"storage" default:"rs" as:"id"`
	PackSize     int64         `key:"pack_size" default:"256MiB" min:"8MiB" max:"4GiB"`
	AcceptWeaker bool          `key:"accept_weaker"`
	Snapshots    Snapshots     `key:"snapshots"`

	// MetricsListen is empty for a port on loopback that follows from the volume's place in the list.
	MetricsListen string `key:"metrics_listen" as:"address"`
}

// Snapshots says how many scheduled snapshots of each kind a volume keeps. Zero takes none.
type Snapshots struct {
	Hourly  int `key:"hourly" min:"0" max:"2000"`
	Daily   int `key:"daily" min:"0" max:"2000"`
	Weekly  int `key:"weekly" min:"0" max:"2000"`
	Monthly int `key:"monthly" min:"0" max:"2000"`
}

func (c *Config) finishVolumes(given givenKeys) *Error {
	for i := range c.Volumes {
		v, key := &c.Volumes[i], index("volumes", i)
		v.CacheDir = filepath.Clean(cmp.Or(v.CacheDir, path.Join(volumeCaches, v.Name)))
		switch {
		case !filepath.IsAbs(v.CacheDir):
			return given.blame(key+".cache_dir", badValue(v.CacheDir, "is not an absolute path", "start it with /"))
		case overlap(v.Path, c.ParityRoot):
			return given.blame(key+".path", badValue(v.Path, "overlaps parity_root", "name a directory of its own"))
		}
		for _, other := range c.Volumes[:i] {
			switch {
			case other.Name == v.Name:
				return given.blame(key+".name", mistake("another volume is called "+quote(v.Name), "give each its own name"))
			case overlap(v.Path, other.Path):
				return given.blame(key+".path", badValue(v.Path, "overlaps the path of volume "+other.Name, "name a directory of its own"))
			case overlap(v.CacheDir, other.CacheDir):
				return mistake(quote(v.CacheDir)+" overlaps the cache of volume "+other.Name, "name a directory of its own").
					at(cmp.Or(given[key+".cache_dir"], given[key]), key+".cache_dir")
			}
		}
		if err := c.checkStorage(v); err != nil {
			return given.blame(key+".storage", err)
		}
	}
	return nil
}

func overlap(a, b string) bool { return hdfspath.Within(a, b) || hdfspath.Within(b, a) }

func (c *Config) checkStorage(v *Volume) *Error {
	if v.Storage == StorageLT {
		return nil
	}
	p, err := c.WithCode(c.DefaultPolicy(), v.Storage)
	if err != nil {
		unknown := c.unknownCode(v.Storage)
		unknown.Next = "write lt, or " + unknown.Next
		return unknown
	}
	if weaker := p.Weaker(UsualReplication); weaker != "" && !v.AcceptWeaker {
		return mistake(weaker, "choose a stronger code, or add accept_weaker: true to the volume")
	}
	return nil
}
