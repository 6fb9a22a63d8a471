package controls

import (
	"context"
	"fmt"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Stops are the nodes that an operator plans to stop, and until when. Meanwhile stand-ins offer their
// blocks, and repair waits for them.
type Stops map[store.NodeID]time.Time

// A planned stop is an empty directory beside the brakes. Its name has the format's version, the end
// in milliseconds, and the node.
const stopPrefix = "stop.1."

func stopName(node store.NodeID, until time.Time) string {
	return fmt.Sprintf("%s%d.%s", stopPrefix, until.UnixMilli(), url.QueryEscape(string(node)))
}

func parseStop(name string) (_ store.NodeID, until time.Time, ok bool) {
	rest, isStop := strings.CutPrefix(name, stopPrefix)
	end, escaped, _ := strings.Cut(rest, ".")
	ms, endErr := strconv.ParseInt(end, 10, 64)
	node, nodeErr := url.QueryUnescape(escaped)
	return store.NodeID(node), time.UnixMilli(ms), isStop && endErr == nil && nodeErr == nil
}

// SetStops gives each of the nodes its new end, or none if that is zero. Other nodes keep theirs.
func (c Controls) SetStops(ctx context.Context, stops Stops) error {
	old, err := c.names(ctx, c.pausedDir())
	if err != nil {
		return err
	}
	// The new come first, so that no stop lapses while it is renewed.
	for node, until := range stops {
		if until.IsZero() {
			continue
		}
		if err := c.Cluster.Mkdir(ctx, path.Join(c.pausedDir(), stopName(node, until))); err != nil {
			return err
		}
	}
	for _, name := range old {
		node, until, isStop := parseStop(name)
		next, named := stops[node]
		if !isStop || named && name == stopName(node, next) || !named && until.After(time.Now()) {
			continue
		}
		if err := c.Cluster.Delete(ctx, path.Join(c.pausedDir(), name)); err != nil {
			return err
		}
	}
	return nil
}
