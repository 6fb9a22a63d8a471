// Package config reads the YAML file that raidnode and raidshell share.
//
// To add a key, add a tagged field to one of the structs (decode.go lists the tags), and a row
// to docs/configuration.md.
package config

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"reflect"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
)

// A Config is a checked configuration, with its defaults filled in.
type Config struct {
	Cluster    Cluster   `key:"cluster"`
	ParityRoot string    `key:"parity_root" default:"/raid" as:"directory"`
	Listen     string    `key:"listen" default:"127.0.0.1:50091" as:"address"`
	StateDir   string    `key:"state_dir" default:"/var/lib/hdfsraid"`
	Memory     int64     `key:"memory" default:"4GiB" min:"256MiB"`
	Web        Web       `key:"web"`
	WebHDFS    WebHDFS   `key:"webhdfs"`
	StandIn    StandIn   `key:"stand_in"`
	Raft       Raft      `key:"raft"`
	Executor   string    `key:"executor" default:"local" words:"local,auto,yarn"`
	YARN       YARN      `key:"yarn"`
	Placement  Placement `key:"placement"`
	Raid       Raid      `key:"raid"`
	Bundles    Bundles   `key:"bundles"`
	Repair     Repair    `key:"repair"`
	Scan       Scan      `key:"scan"`
	Scrub      Scrub     `key:"scrub"`
	Purge      Purge     `key:"purge"`
	Codes      []CodeDef `key:"codes" by:"id"`
	Policies   []Policy  `key:"policies" required:"true" or:"volumes"`
	Volumes    []Volume  `key:"volumes" by:"name"`

	Catalog codes.Catalog         // The families that the file may name.
	defined map[string]codes.Code // Codes, built.
}

// Cluster says how to reach HDFS.
type Cluster struct {
	EmbeddedDir       string        `key:"embedded_dir"` // In place of HDFS.
	NameNodes         []string      `key:"namenodes" as:"namenode"`
	HadoopConfDir     string        `key:"hadoop_conf_dir"`
	Nameservice       string        `key:"nameservice"`
	User              string        `key:"user"`
	Keytab            string        `key:"keytab"`
	Principal         string        `key:"principal"`
	TicketCache       string        `key:"ticket_cache"`
	Krb5Conf          string        `key:"krb5_conf"`
	Timeout           time.Duration `key:"timeout" default:"20s" min:"1ms"`
	MaxCallsPerSecond int           `key:"max_calls_per_second" default:"2000"`
}

// Web guards the page and the API.
type Web struct {
	TLSCert   string `key:"tls_cert"`
	TLSKey    string `key:"tls_key"`
	TLSCA     string `key:"tls_ca"` // What raidshell trusts, in place of the system's roots.
	TokenFile string `key:"token_file"`
	URL       string `key:"url" as:"url"` // Where raidshell finds a RaidNode that is alone.
}

// WebHDFS governs the RaidNode's serving of files. An empty keytab or principal stands for that of
// dfs.web.authentication.kerberos.* in the cluster's own files.
type WebHDFS struct {
	Enabled   bool   `key:"enabled" default:"true"`
	Keytab    string `key:"keytab"`
	Principal string `key:"principal"`
}

// StandIn has the RaidNode serve lost blocks as a read-only DataNode. It is off without Listen. An
// empty keytab or principal stands for the cluster section's.
type StandIn struct {
	Listen    string `key:"listen" as:"address"`
	Keytab    string `key:"keytab"`
	Principal string `key:"principal"`
}

// Raft makes a group of RaidNodes. With no members, the RaidNode is alone.
type Raft struct {
	ID      string       `key:"id" as:"member"`
	Listen  string       `key:"listen" as:"address"`
	Members []RaftMember `key:"members" by:"id"`
	Join    bool         `key:"join"` // Wait to be added, and never found a group.
	TLSCert string       `key:"tls_cert"`
	TLSKey  string       `key:"tls_key"`
	TLSCA   string       `key:"tls_ca"`
}

// A RaftMember is one RaidNode of a group.
type RaftMember struct {
	ID      string `key:"id" required:"true" as:"member"`
	Address string `key:"address" required:"true" as:"peer"`
	URL     string `key:"url" required:"true" as:"url"`
}

// Placement governs the spreading of stripes.
type Placement struct {
	Settle          time.Duration `key:"settle" default:"35s"`
	Timeout         time.Duration `key:"timeout" default:"10m" min:"1ms"`
	MaxExposedBytes int64         `key:"max_exposed_bytes" default:"8TiB" min:"1"`
	Moves           int           `key:"moves" default:"16" min:"1" max:"65536"`
	TolerateNode    bool          `key:"tolerate" words:"rack,node"`
	Interval        time.Duration `key:"interval" default:"15m" min:"1s"`
}

// Raid governs the conversion of files.
type Raid struct {
	Workers        int           `key:"workers" default:"2" min:"1" max:"1024"`
	Files          int           `key:"files" default:"10000" min:"1" max:"65536"`
	ClaimTimeout   time.Duration `key:"claim_timeout" default:"15s" min:"1ms"`
	MaxBytesPerDay int64         `key:"max_bytes_per_day"`
}

// Bundles governs the guards, which are the snapshots that keep bundled files' blocks.
type Bundles struct {
	RollInterval time.Duration `key:"roll_interval" default:"24h" min:"1s"`
	RollBlocks   int           `key:"roll_blocks" default:"100000" min:"1"`
}

// Repair governs the rebuilding of lost blocks.
type Repair struct {
	Grace     time.Duration `key:"grace" default:"2m"`
	RackGrace time.Duration `key:"rack_grace" default:"1m"`
	Workers   int           `key:"workers" default:"4" min:"1" max:"1024"`
	PerNode   int           `key:"per_node" default:"4" min:"1" max:"1024"`
	Bandwidth int64         `key:"bandwidth"`
}

// Scan governs the daemon's walks.
type Scan struct {
	Interval time.Duration `key:"interval" default:"1h" min:"1s"`
}

// Scrub governs the daemon's reading of what is stored.
type Scrub struct {
	Period    time.Duration `key:"period" default:"30d"`
	Bandwidth int64         `key:"bandwidth" default:"100MiB"`
}

// Interval is the time between rounds. A file falls due after half the period, which leaves the
// other half for reaching it.
func (s Scrub) Interval() time.Duration {
	const longest = 6 * time.Hour
	if s.Period == 0 {
		return longest
	}
	return min(max(s.Period/8, time.Second), longest)
}

// Purge governs the daemon's deleting of parity.
type Purge struct {
	Delay time.Duration `key:"delay" default:"1h"`
}

// Default returns the configuration of a file that sets nothing. It has no policies.
func Default() *Config {
	c := new(Config)
	setDefaults(c)
	return c
}

// NeedsRestart names a key that differs in next and that a running daemon cannot change.
func (c *Config) NeedsRestart(next *Config) string {
	a, b := c.Cluster, next.Cluster
	a.MaxCallsPerSecond = b.MaxCallsPerSecond
	switch {
	case !reflect.DeepEqual(a, b):
		return "cluster"
	case c.Executor != next.Executor:
		return "executor"
	case !reflect.DeepEqual(c.YARN, next.YARN):
		return "yarn"
	case c.ParityRoot != next.ParityRoot:
		return "parity_root"
	case c.Listen != next.Listen:
		return "listen"
	case c.StateDir != next.StateDir:
		return "state_dir"
	case c.Memory != next.Memory:
		return "memory"
	case c.Web != next.Web:
		return "web"
	case c.WebHDFS != next.WebHDFS:
		return "webhdfs"
	case c.StandIn != next.StandIn:
		return "stand_in"
	case !reflect.DeepEqual(c.Raft, next.Raft):
		return "raft"
	}
	return ""
}

// Load reads and checks a file. Any error is an *Error.
func Load(path string) (*Config, error) { return LoadWith(codes.Catalog{}, path) }

// LoadWith is Load for a program with codes of its own.
func LoadWith(catalog codes.Catalog, path string) (*Config, error) {
	text, err := Read(path)
	if err != nil {
		return nil, err
	}
	return ParseWith(catalog, path, text)
}

// Read returns as much of a file as Parse needs. Any error is an *Error.
func Read(path string) ([]byte, error) {
	text, err := readAtMost(path, maxFileBytes+1)
	if err != nil {
		cause := err
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			cause = pathErr.Err
		}
		return nil, &Error{File: path, Cause: "cannot be read: " + cause.Error(), Next: "give the path of a readable YAML file", err: err}
	}
	return text, nil
}

func readAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}

// Parse checks the text of a file, which messages call name. Any error is an *Error.
func Parse(name string, text []byte) (*Config, error) { return ParseWith(codes.Catalog{}, name, text) }

// ParseWith is Parse for a program with codes of its own.
func ParseWith(catalog codes.Catalog, name string, text []byte) (*Config, error) {
	c, err := parse(catalog, text)
	if err != nil {
		err.File = name
		return nil, err
	}
	return c, nil
}

func parse(catalog codes.Catalog, text []byte) (*Config, *Error) {
	root, err := parseYAML(text)
	if err != nil {
		return nil, err
	}
	c := Default()
	c.Catalog = catalog
	given, err := decode(root, c)
	if err != nil {
		return nil, err
	}
	if c.Cluster.Keytab != "" && c.Cluster.TicketCache != "" {
		return nil, given.blame("cluster.ticket_cache", mistake("is set beside cluster.keytab", "keep one of the two"))
	}
	if err := c.finishEmbedded(given); err != nil {
		return nil, err
	}
	if err := c.checkWeb(given); err != nil {
		return nil, err
	}
	if err := c.checkStandIn(given); err != nil {
		return nil, err
	}
	if err := c.checkRaft(given); err != nil {
		return nil, err
	}
	if err := c.buildCodes(given); err != nil {
		return nil, err
	}
	if err := c.checkYARN(given); err != nil {
		return nil, err
	}
	if err := c.finishVolumes(given); err != nil {
		return nil, err
	}
	return c, c.finishPolicies(given)
}
