package local

import "time"

// SetLag makes a durable cluster as late as HDFS is.
func (c *Cluster) SetLag(lag time.Duration) { c.clock.lag = lag }
