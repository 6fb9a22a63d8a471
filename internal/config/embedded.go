package config

import "path/filepath"

// finishEmbedded refuses what makes sense only with HDFS.
func (c *Config) finishEmbedded(given givenKeys) *Error {
	h := c.Cluster
	if h.EmbeddedDir == "" {
		return nil
	}
	if !filepath.IsAbs(h.EmbeddedDir) {
		return given.blame("cluster.embedded_dir", mistake("is not an absolute path", "start it with a slash"))
	}
	if rest, err := filepath.Rel(c.StateDir, h.EmbeddedDir); err == nil && filepath.IsLocal(rest) {
		return given.blame("cluster.embedded_dir", mistake("is in state_dir, which may be deleted at any time", "choose a directory outside it"))
	}
	for _, other := range []struct {
		key string
		set bool
	}{
		{"cluster.namenodes", len(h.NameNodes) > 0},
		{"cluster.hadoop_conf_dir", h.HadoopConfDir != ""},
		{"cluster.nameservice", h.Nameservice != ""},
		{"cluster.user", h.User != ""},
		{"cluster.keytab", h.Keytab != ""},
		{"cluster.principal", h.Principal != ""},
		{"cluster.ticket_cache", h.TicketCache != ""},
		{"cluster.krb5_conf", h.Krb5Conf != ""},
		{"stand_in.listen", c.StandIn.Listen != ""},
		{"raft.members", len(c.Raft.Members) > 0},
		{"executor", c.Executor == ExecutorYARN},
	} {
		if other.set {
			return given.blame(other.key, mistake("is for HDFS, and is set beside cluster.embedded_dir", "keep one of the two"))
		}
	}
	c.Placement.Settle = 0 // The embedded store syncs what it moves.
	return nil
}
