package org.apache.hadoop.hdfs;

import java.io.IOException;
import java.lang.invoke.MethodHandle;
import java.lang.invoke.MethodHandles;
import java.lang.invoke.MethodType;
import java.net.URI;
import java.util.List;
import java.util.concurrent.TimeUnit;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.hdfs.protocol.DatanodeInfo;
import org.apache.hadoop.hdfs.protocol.HdfsLocatedFileStatus;
import org.apache.hadoop.hdfs.protocol.HdfsPathHandle;
import org.apache.hadoop.hdfs.protocol.LocatedBlock;
import org.apache.hadoop.hdfs.protocol.LocatedBlocks;
import org.apache.hadoop.ipc.RemoteException;

/** Opens files as {@link RaidInputStream}s, and holds what they share. */
final class RaidClient extends DFSClient {
  private static final String REMEMBER_KEY = "hdfsraid.client.remember";
  private static final String STALE_KEY = "dfs.namenode.stale.datanode.interval";
  /** Its return type changed after Hadoop 3.3.0, so no compiled call links to both. */
  private static final MethodHandle GET_LOCATIONS = findGetLocations();

  /** DataNodes by UUID, and RaidNodes by URL. */
  final RaidSuspects suspects;
  final RaidNodes raidNodes;
  private final long staleMillis;
  /** Never used. On Hadoop 3.3.0, closing it early would stop the JVM's dead node detector. */
  private final DFSClient replaced;

  /** Its type hides this class from the caller's verifier, which would load it before any check. */
  static DFSClient inPlaceOf(DFSClient stock, URI nameNode, Configuration conf,
      FileSystem.Statistics stats, List<URI> urls) throws IOException {
    return new RaidClient(stock, nameNode, conf, stats, urls);
  }

  private RaidClient(DFSClient stock, URI nameNode, Configuration conf, FileSystem.Statistics stats,
      List<URI> urls) throws IOException {
    super(nameNode, conf, stats);
    replaced = stock;
    staleMillis = conf.getTimeDuration(STALE_KEY, 30_000, TimeUnit.MILLISECONDS);
    suspects = new RaidSuspects(
        conf.getTimeDuration(REMEMBER_KEY, 30, TimeUnit.SECONDS, TimeUnit.MILLISECONDS));
    raidNodes = new RaidNodes(urls, conf, getConf().getSocketTimeout(), suspects,
        new RaidCredentials(this, conf));
  }

  @Override
  public DFSInputStream open(String src, int bufferSize, boolean verifyChecksum)
      throws IOException {
    return withRaid(super.open(src, bufferSize, verifyChecksum));
  }

  @Override
  public DFSInputStream open(HdfsPathHandle handle, int bufferSize, boolean verifyChecksum)
      throws IOException {
    return withRaid(super.open(handle, bufferSize, verifyChecksum));
  }

  /** Swaps a stream that has not been read yet. That takes no call to any server. */
  private DFSInputStream withRaid(DFSInputStream stock) throws IOException {
    LocatedBlocks blocks = stock.locatedBlocks;
    if (blocks.getErasureCodingPolicy() != null
        || blocks.isUnderConstruction()
        || blocks.locatedBlockCount() == 0) {
      return stock;
    }
    stock.close();
    return new RaidInputStream(this, stock.src, stock.verifyChecksum, blocks);
  }

  @Override
  public LocatedBlocks getLocatedBlocks(String src, long start, long length) throws IOException {
    LocatedBlocks blocks;
    try {
      blocks = super.getLocatedBlocks(src, start, length);
    } catch (RemoteException e) {
      // In safe mode this call fails if a block has no holder. The other one does not.
      if (!String.valueOf(e.getMessage()).contains("Zero blocklocations")) {
        throw e;
      }
      HdfsLocatedFileStatus status = getLocatedFileInfo(src, true);
      if (status == null || status.getLocatedBlocks() == null) {
        throw e;
      }
      blocks = status.getLocatedBlocks();
      blocks.getLocatedBlocks().removeIf(b -> b.getStartOffset() + b.getBlockSize() <= start
          || b.getStartOffset() - start >= Math.max(length, 1));
    }
    if (blocks != null) {
      noteSilentNodes(blocks);
    }
    return blocks;
  }

  private static MethodHandle findGetLocations() {
    try {
      return MethodHandles.lookup().unreflect(LocatedBlock.class.getMethod("getLocations"))
          .asType(MethodType.methodType(DatanodeInfo[].class, LocatedBlock.class));
    } catch (ReflectiveOperationException e) {
      throw new LinkageError(e.toString(), e);
    }
  }

  static DatanodeInfo[] holders(LocatedBlock block) {
    try {
      return (DatanodeInfo[]) GET_LOCATIONS.invokeExact(block);
    } catch (RuntimeException | Error e) {
      throw e;
    } catch (Throwable e) {
      throw new AssertionError("getLocations declares no exception", e);
    }
  }

  /**
   * The NameNode lists a powered-off DataNode for ten minutes, and connecting to one takes a minute
   * to fail. Heartbeats are compared with each other, since our clock may not be the NameNode's.
   */
  void noteSilentNodes(LocatedBlocks blocks) {
    long newest = 0;
    for (LocatedBlock block : blocks.getLocatedBlocks()) {
      for (DatanodeInfo node : holders(block)) {
        newest = Math.max(newest, node.getLastUpdate());
      }
    }
    for (LocatedBlock block : blocks.getLocatedBlocks()) {
      for (DatanodeInfo node : holders(block)) {
        if (newest - node.getLastUpdate() > staleMillis) {
          suspects.add(node.getDatanodeUuid());
        }
      }
    }
  }

  @Override
  public void addNodeToDeadNodeDetector(DFSInputStream stream, DatanodeInfo node) {
    if (!(node instanceof RaidInputStream.StandIn)) { // It has no address to probe.
      super.addNodeToDeadNodeDetector(stream, node);
    }
  }

  @Override
  public synchronized void close() throws IOException {
    try {
      super.close();
    } finally {
      raidNodes.close();
      replaced.close();
    }
  }
}
