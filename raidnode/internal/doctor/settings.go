package doctor

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	xattrsKey    = "dfs.namenode.xattrs.enabled"
	heartbeatKey = "dfs.heartbeat.interval"

	// writeback is how long Linux leaves written data in memory, by default.
	writeback = 30 * time.Second
	// markerBytes is room for a marker, with a long path in it.
	markerBytes = 1024
)

// A scale reads a setting as a number. Truth is 1, and times are in seconds.
type scale func(text string) (float64, bool)

// A rule is what we need of one of Hadoop's settings.
type rule struct {
	key, byDefault string
	scale          scale
	bad            func(value float64) bool
	grade          Grade
	harm, remedy   string
}

func is(x float64) func(float64) bool    { return func(v float64) bool { return v == x } }
func below(x float64) func(float64) bool { return func(v float64) bool { return v < x } }
func above(x float64) func(float64) bool { return func(v float64) bool { return v > x } }

func (d *doctor) hadoopSettings() {
	if settle := d.Config.Placement.Settle; settle >= writeback {
		d.ok("placement.settle", fmt.Sprintf("%v is safe with or without dfs.datanode.synconclose", settle))
	}
	for _, r := range append(d.rulesOfConfig(), fixedRules()...) {
		d.apply(r)
	}
}

func (d *doctor) rulesOfConfig() (rules []rule) {
	replicas, idle := math.MaxInt, time.Duration(math.MaxInt64)
	for _, p := range d.policiesInForce() {
		replicas = min(replicas, p.Replication, p.ParityReplication)
		if p.MinIdle > 0 {
			idle = min(idle, p.MinIdle)
		}
	}
	if settle := d.Config.Placement.Settle; settle < writeback {
		rules = append(rules, rule{
			"dfs.datanode.synconclose", "false", truth, is(0), GradeWarning,
			fmt.Sprintf("with placement.settle at %v, a power cut can lose replicas that were just moved", settle),
			"set it to true on the DataNodes, or set placement.settle to 35s",
		})
	}
	if idle < math.MaxInt64 {
		rules = append(rules, rule{
			"dfs.namenode.accesstime.precision", "3600000", seconds(time.Millisecond),
			func(v float64) bool { return v <= 0 || v >= idle.Seconds() }, GradeWarning,
			fmt.Sprintf("with min_idle at %v, files that are being read look cold", idle),
			"set it above 0 and well below min_idle, or lengthen min_idle",
		})
	}
	if slices.ContainsFunc(d.Config.Policies, func(p config.Policy) bool { return p.Bundle }) {
		rules = append(rules, rule{
			store.OrderedDeletion, "false", truth, is(1), GradeProblem,
			"an old guard would outlast its roll, so nothing is bundled", `set it to false and restart the NameNode, or remove "bundle: true"`,
		})
	}
	text, _ := d.setting(heartbeatKey)
	heartbeat, ok := seconds(time.Second)(text)
	if !ok {
		heartbeat = 3
	}
	return append(rules, rule{
		"dfs.namenode.replication.min", "1", size, above(float64(replicas)), GradeProblem,
		fmt.Sprintf("the NameNode refuses replication %d", replicas),
		"lower it, or raise the policies' replication and parity_replication to it",
	}, rule{
		"dfs.namenode.retrycache.expirytime.millis", "600000", seconds(time.Millisecond), below(2 * d.Config.Cluster.Timeout.Seconds()), GradeWarning,
		fmt.Sprintf("with cluster.timeout at %v, a change may be repeated after the NameNode has forgotten making it", d.Config.Cluster.Timeout),
		"set cluster.timeout below half of this",
	}, rule{
		"dfs.namenode.heartbeat.recheck-interval", "300000", seconds(time.Millisecond),
		func(v float64) bool { return 2*v+10*heartbeat <= d.Config.Repair.Grace.Seconds() }, GradeWarning,
		fmt.Sprintf("the NameNode declares a silent node dead before repair.grace (%v) is over", d.Config.Repair.Grace),
		"set repair.grace below twice this plus ten heartbeats",
	})
}

func fixedRules() []rule {
	return []rule{
		{xattrsKey, "true", truth, is(0), GradeProblem, "files cannot be marked as raided", "set it to true"},
		{
			"dfs.namenode.fs-limits.max-xattrs-per-inode", "32", size, below(4), GradeWarning,
			"a file may have no room for our attributes", "set it back to 32",
		},
		{
			"dfs.namenode.fs-limits.max-xattr-size", "16384", size, below(markerBytes), GradeProblem,
			"a raided file's marker may not fit", "set it back to 16384",
		},
		{
			"dfs.namenode.enable.retrycache", "true", truth, is(0), GradeWarning,
			"a change whose answer was lost is reported as failed, and waits for the next pass", "set it to true",
		},
		{
			"dfs.namenode.maintenance.replication.min", "1", size, below(1), GradeWarning,
			"a node enters maintenance with sole replicas on it, and stock readers of those fail", "set it to 1",
		},
		{
			"dfs.datanode.balance.bandwidthPerSec", "100m", size, below(32 << 20), GradeWarning,
			"our moves share this cap, and may outlast placement.timeout", "raise it to 100m; hdfs dfsadmin -setBalancerBandwidth does so until a restart",
		},
		{
			heartbeatKey, "3", seconds(time.Second), above(3), GradeWarning,
			"surplus replicas go late, and a node that is not heard for 30s counts as down", "set it to 3s",
		},
		{
			"dfs.namenode.startup.delay.block.deletion.sec", "0", size, above(0), GradeWarning,
			"for that long after a NameNode starts it has no replica deleted, so no space is saved, and thinning and moves wait",
			"set it to 0, or expect files to be skipped until that time is over",
		},
		{
			"dfs.datanode.block-pinning.enabled", "false", truth, is(1), GradeWarning,
			"a file that was written to favoured nodes, as by HBase, cannot be spread", "leave such files out of the policies, or set it to false",
		},
		{
			"dfs.namenode.fs-limits.min-block-size", "1048576", size, above(1 << 20), GradeWarning,
			"the NameNode refuses the parity of a stripe whose blocks are all shorter", "set it back to 1048576",
		},
		{
			"dfs.checksum.type", "CRC32C", checksummed, is(0), GradeProblem,
			"stock readers get the bytes of a replica that has rotted, until a scrub finds it", "set it to CRC32C, and write again the files that have no checksums",
		},
		{
			"fs.trash.interval", "0", size, is(0), GradeWarning,
			"unless its client keeps a trash, a deleted file is gone at once, and parity cannot bring it back", "set it to 1440 on the NameNode",
		},
	}
}

// setting returns an empty source if nothing says what the value is.
func (d *doctor) setting(key string) (value, source string) {
	if value, ok := d.settings.Server[key]; ok {
		return value, "says the NameNode"
	}
	if value, ok := d.observed[key]; ok {
		return value, "as the cluster behaves"
	}
	if value, ok := d.settings.Files[key]; ok {
		return strings.TrimSpace(value), "in " + d.settings.Dir
	}
	return "", ""
}

// pageOf returns where a daemon shows its value of a key, if it has Hadoop's default port.
func (d *doctor) pageOf(key string) string {
	daemon, port, scheme := "NAMENODE", 9870, "http"
	if strings.HasPrefix(key, "dfs.data") {
		daemon, port = "DATANODE", 9864
	}
	if policy, _ := d.setting("dfs.http.policy"); strings.EqualFold(policy, "HTTPS_ONLY") {
		port, scheme = port+1, "https"
	}
	return fmt.Sprintf("%s://%s:%d/conf?name=%s", scheme, daemon, port, key)
}

func (d *doctor) apply(r rule) {
	ask := "see " + d.pageOf(r.key)
	text, source := d.setting(r.key)
	if source == "" {
		// A file on this host that leaves a key out says nothing of the daemons' files.
		if value, _ := r.scale(r.byDefault); r.bad(value) {
			d.note(r.key, GradeWarning, fmt.Sprintf("not known; at Hadoop's default, %s, %s", r.byDefault, r.harm), ask+"; "+r.remedy)
		} else {
			d.note(r.key, GradeUnknown, fmt.Sprintf("Hadoop's default, %s, would do", cmp.Or(r.byDefault, "unset")), ask)
		}
		return
	}
	detail := fmt.Sprintf("%s, %s", cmp.Or(text, "empty"), source)
	if value, ok := r.scale(text); !ok {
		d.note(r.key, GradeUnknown, detail+", is not understood", ask)
	} else if r.bad(value) {
		d.note(r.key, r.grade, detail+": "+r.harm, r.remedy)
	} else {
		d.ok(r.key, detail)
	}
}

func oneOf(text string, values map[string]float64) (float64, bool) {
	value, ok := values[strings.ToLower(text)]
	return value, ok
}

func truth(text string) (float64, bool) {
	return oneOf(text, map[string]float64{"false": 0, "true": 1})
}

func checksummed(text string) (float64, bool) {
	return oneOf(text, map[string]float64{"null": 0, "crc32": 1, "crc32c": 1})
}

func size(text string) (float64, bool) {
	return scaled(text, map[string]float64{"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40})
}

// seconds reads a time whose bare numbers are in the given unit.
func seconds(unit time.Duration) scale {
	units := map[string]float64{"": unit.Seconds(), "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}
	return func(text string) (float64, bool) { return scaled(text, units) }
}

func scaled(text string, units map[string]float64) (float64, bool) {
	digits := strings.TrimRightFunc(text, unicode.IsLetter)
	n, err := strconv.ParseInt(digits, 10, 64)
	unit, ok := oneOf(text[len(digits):], units)
	return float64(n) * unit, ok && err == nil
}
