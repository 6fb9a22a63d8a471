package advice

import (
	"path"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

// Guards knows which directories are snapshottable, and so which could become so. HDFS refuses one
// that lies above or below another, and a guard above the parity root would keep purged parity.
type Guards struct {
	parityRoot    string
	snapshottable map[string]bool
	barred        map[string]bool // Those above a snapshottable one, and the parity root with those above it.
}

// NewGuards takes the cluster's snapshottable directories.
func NewGuards(snapshottable []string, parityRoot string) *Guards {
	g := &Guards{parityRoot: parityRoot, snapshottable: map[string]bool{}, barred: map[string]bool{}}
	g.bar(parityRoot)
	for _, dir := range snapshottable {
		g.Allow(dir)
	}
	return g
}

// Allow takes a directory to be snapshottable from now on.
func (g *Guards) Allow(dir string) {
	g.snapshottable[dir] = true
	g.bar(dir)
}

func (g *Guards) bar(dir string) {
	for ; !g.barred[dir]; dir = path.Dir(dir) {
		g.barred[dir] = true
	}
}

// Above returns the snapshottable directory that a path is or lies in, if there is one, and whether
// it can have a guard.
func (g *Guards) Above(p string) (dir string, usable bool) {
	for !g.snapshottable[p] {
		if p == path.Dir(p) {
			return "", false
		}
		p = path.Dir(p)
	}
	return p, !hdfspath.Within(g.parityRoot, p)
}

// Site returns the highest directory from top down to dir that could be made snapshottable and have
// a guard, if there is one.
func (g *Guards) Site(top, dir string) (site string) {
	if above, _ := g.Above(dir); above != "" {
		return ""
	}
	for ; hdfspath.Within(dir, top) && !g.barred[dir]; dir = path.Dir(dir) {
		site = dir
	}
	return site
}
