package testcluster

// Stop shuts DataNodes down. The NameNode goes on thinking them alive for 630 s.
func (c *Cluster) Stop(uuids ...string) error { return c.onNodes("stop", uuids) }

// Kill stops DataNodes, if they run, and makes the NameNode declare them dead now.
func (c *Cluster) Kill(uuids ...string) error { return c.onNodes("kill", uuids) }

// Restart starts DataNodes again, stopping them first if they run, and waits until the NameNode
// has their block reports. They come back neither frozen nor cut off.
func (c *Cluster) Restart(uuids ...string) error { return c.onNodes("restart", uuids) }

// Revive starts every stopped DataNode and thaws the others, for the next user of the cluster.
func (c *Cluster) Revive() error { return c.do("revive", nil) }

// Running returns the UUIDs of the DataNodes that are not stopped.
func (c *Cluster) Running() (uuids []string, err error) {
	err = c.ask("running", nil, &uuids)
	return uuids, err
}

// RestartNameNode waits for the block reports of the running DataNodes. The NameNode stays in
// safe mode while it lacks over 0.1% of the blocks, rounded up: one missing block is never enough.
func (c *Cluster) RestartNameNode() error { return c.do("restartNameNode", nil) }

// ReportBlocks asks every running DataNode for a full block report. It does not wait.
func (c *Cluster) ReportBlocks() error { return c.do("reportBlocks", nil) }

// EqualizeVolumes turns Options.EqualVolumes on for good. Heartbeats tell the NameNode.
func (c *Cluster) EqualizeVolumes() error { return c.do("equalizeVolumes", nil) }

// SetMoveBandwidth caps each running DataNode's moves, in bytes a second.
func (c *Cluster) SetMoveBandwidth(bytes int64) error {
	return c.do("setMoveBandwidth", args{"bytes": bytes})
}

// SetSafeMode makes the NameNode enter or leave safe mode.
func (c *Cluster) SetSafeMode(on bool) error { return c.do("setSafeMode", args{"on": on}) }

// InSafeMode reports whether the NameNode is in safe mode.
func (c *Cluster) InSafeMode() (on bool, err error) {
	err = c.ask("inSafeMode", nil, &on)
	return on, err
}

// SetRollingUpgrade prepares a rolling upgrade, or finalizes it. It restarts nothing.
func (c *Cluster) SetRollingUpgrade(on bool) error { return c.do("setRollingUpgrade", args{"on": on}) }

// SetUpgradeDomain puts DataNodes in an upgrade domain, as a hosts file would. The NameNode forgets
// it when it restarts or reads its exclude file.
func (c *Cluster) SetUpgradeDomain(name string, uuids ...string) error {
	return c.do("setUpgradeDomain", args{"name": name, "nodes": append([]string{}, uuids...)})
}

// Decommission starts to retire DataNodes, through the exclude file. It does not wait.
func (c *Cluster) Decommission(uuids ...string) error { return c.onNodes("decommission", uuids) }

// AwaitDecommissioned waits until the NameNode has drained the DataNodes.
func (c *Cluster) AwaitDecommissioned(uuids ...string) error {
	return c.onNodes("awaitDecommissioned", uuids)
}

// Recommission puts DataNodes back in service.
func (c *Cluster) Recommission(uuids ...string) error { return c.onNodes("recommission", uuids) }

// Balance runs Hadoop's Balancer to its end. On a real disk all nodes look empty to it, so
// meanwhile the volumes shrink to twice the fullest one's content, or a dozen blocks if that is more.
func (c *Cluster) Balance() error { return c.do("balance", nil) }

// BytesRead sums the BytesRead metric of DataNodes, or of all if none is named, since the cluster
// started. A DataNode counts a read, with its checksums, just after it has ended.
func (c *Cluster) BytesRead(uuids ...string) (int64, error) { return c.sum("bytesRead", uuids) }

// BytesWritten is BytesRead for the bytes of replicas that DataNodes have received, from anyone.
func (c *Cluster) BytesWritten(uuids ...string) (int64, error) { return c.sum("bytesWritten", uuids) }

func (c *Cluster) sum(metric string, uuids []string) (n int64, err error) {
	if len(uuids) == 0 {
		for _, node := range c.nodes {
			uuids = append(uuids, node.UUID)
		}
	}
	err = c.ask(metric, args{"nodes": uuids}, &n)
	return n, err
}

// Damage is what the NameNode knows to be wrong.
type Damage struct {
	MissingBlocks int      // Blocks without a good replica.
	CorruptBlocks int      // Blocks with a replica that is marked corrupt.
	Files         []string // The files of the missing blocks, sorted, each once.
}

// Damage asks the NameNode for its missing and corrupt blocks.
func (c *Cluster) Damage() (d Damage, err error) {
	err = c.ask("damage", nil, &d)
	return d, err
}

func (c *Cluster) onNodes(op string, uuids []string) error {
	return c.do(op, args{"nodes": append([]string{}, uuids...)}) // Never null.
}
