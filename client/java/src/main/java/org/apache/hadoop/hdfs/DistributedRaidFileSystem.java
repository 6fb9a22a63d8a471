package org.apache.hadoop.hdfs;

import java.io.IOException;
import java.net.URI;
import org.apache.hadoop.conf.Configuration;

/**
 * HDFS, except that a block which no DataNode can give is read from a RaidNode. Set {@code
 * fs.hdfs.impl} to this class and {@code hdfsraid.client.raidnodes} to the RaidNodes' URLs.
 *
 * <p>It is in Hadoop's package because callers cast streams to {@link DFSInputStream}, which can be
 * extended only from there.
 */
public class DistributedRaidFileSystem extends DistributedFileSystem {
  @Override
  public void initialize(URI uri, Configuration conf) throws IOException {
    super.initialize(uri, conf);
    RaidSupport.install(this, DistributedFileSystem.class, uri, conf, statistics);
  }
}
