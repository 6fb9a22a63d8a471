package org.apache.hadoop.hdfs;

import java.io.IOException;
import java.net.ConnectException;
import java.net.InetSocketAddress;
import java.net.NoRouteToHostException;
import java.net.SocketTimeoutException;
import java.util.Collection;
import java.util.Map;
import org.apache.hadoop.fs.StorageType;
import org.apache.hadoop.hdfs.protocol.DatanodeID;
import org.apache.hadoop.hdfs.protocol.DatanodeInfo;
import org.apache.hadoop.hdfs.protocol.ExtendedBlock;
import org.apache.hadoop.hdfs.protocol.HdfsLocatedFileStatus;
import org.apache.hadoop.hdfs.protocol.LocatedBlock;
import org.apache.hadoop.hdfs.protocol.LocatedBlocks;
import org.apache.hadoop.util.Time;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Offers the RaidNodes to the stock stream as one more holder of each block, the last to be tried.
 * So every kind of read, the statistics and the reporting of bad replicas stay Hadoop's own. If the
 * RaidNodes fail too, Hadoop marks them dead like any holder, waits, and starts its next round.
 */
final class RaidInputStream extends DFSInputStream {
  private static final Logger LOG = LoggerFactory.getLogger(DistributedRaidFileSystem.class);
  private static final InetSocketAddress NO_ADDRESS =
      InetSocketAddress.createUnresolved("raidnode", 0);

  /** The RaidNodes as the holder of one block. Failing at that block says nothing of the others. */
  static final class StandIn extends DatanodeInfo {
    StandIn(LocatedBlock block) {
      super(new DatanodeID(
          "0.0.0.0", "raidnode", "raidnode-" + block.getBlock().getBlockId(), 0, 0, 0, 0));
    }
  }

  private final RaidClient client;
  /** Tells the file that was opened from any that takes its name. */
  private final ExtendedBlock firstBlock;

  /** Guards the fields below. It is taken after the stream's own lock, and before infoLock. */
  private final Object raidLock = new Object();
  private long fileId;
  private Long lookedAt;
  private Long degradedSince;

  RaidInputStream(RaidClient client, String src, boolean verifyChecksum, LocatedBlocks blocks)
      throws IOException {
    super(client, src, verifyChecksum, blocks);
    this.client = client;
    this.firstBlock = blocks.get(0).getBlock();
  }

  @Override
  protected DNAddrPair getBestNodeDNAddrPair(LocatedBlock block, Collection<DatanodeInfo> ignored) {
    if (hasHolder(block)) {
      return super.getBestNodeDNAddrPair(block, ignored);
    }
    StandIn raid = new StandIn(block);
    if (getLocalDeadNodes().containsKey(raid)
        || (ignored != null && ignored.contains(raid))
        || !lookAgain()) {
      return super.getBestNodeDNAddrPair(block, ignored);
    }
    LocatedBlock current;
    synchronized (infoLock) {
      current = sameIn(locatedBlocks, block);
    }
    return hasHolder(current)
        ? super.getBestNodeDNAddrPair(current, ignored)
        : new DNAddrPair(raid, NO_ADDRESS, StorageType.DEFAULT, current);
  }

  @Override
  protected BlockReader getBlockReader(LocatedBlock block, long offset, long length,
      InetSocketAddress address, StorageType type, DatanodeInfo node) throws IOException {
    if (node instanceof StandIn) {
      return readFromRaidNode(block, offset, length);
    }
    try {
      return super.getBlockReader(block, offset, length, address, type, node);
    } catch (ConnectException | NoRouteToHostException | SocketTimeoutException e) {
      client.suspects.add(node.getDatanodeUuid()); // Spares other streams the wait.
      throw e;
    }
  }

  private BlockReader readFromRaidNode(LocatedBlock block, long offset, long length)
      throws IOException {
    // Decryption sits on top of this stream.
    String path = getFileEncryptionInfo() == null ? src : "/.reserved/raw" + src;
    long id;
    synchronized (raidLock) {
      id = fileId;
    }
    BlockReader reader = new RaidBlockReader(
        client.raidNodes, path, id, block.getBlock(), block.getStartOffset() + offset, length);
    synchronized (raidLock) {
      if (degradedSince == null) {
        degradedSince = Time.monotonicNow();
        LOG.info("Reading {} of {} from a RaidNode", block.getBlock(), src);
      }
    }
    return reader;
  }

  private boolean hasHolder(LocatedBlock block) {
    if (block.isCorrupt()) {
      return false; // A replica can be wrong and yet agree with its checksums.
    }
    Map<DatanodeInfo, DatanodeInfo> dead = client.getDeadNodes(this);
    for (DatanodeInfo node : RaidClient.holders(block)) {
      if (!dead.containsKey(node) && !client.suspects.contains(node.getDatanodeUuid())) {
        return true;
      }
    }
    return false;
  }

  /**
   * Forgets old failures and learns of moved and rebuilt blocks, as Hadoop does between its rounds.
   * Returns false if the path cannot be shown to lead to the file that was opened.
   */
  private boolean lookAgain() {
    synchronized (raidLock) {
      // Only a RaidNode's answer starts this clock, so one read cannot try slow holders for ever.
      if (degradedSince != null && client.suspects.isOld(degradedSince)) {
        degradedSince = null;
        getLocalDeadNodes().keySet().removeIf(node -> !(node instanceof StandIn));
      }
      if (lookedAt != null && !client.suspects.isOld(lookedAt)) {
        return true;
      }
      HdfsLocatedFileStatus status;
      try {
        status = client.getLocatedFileInfo(src, true);
      } catch (IOException e) {
        LOG.warn("Cannot ask a RaidNode for {}: {}", src, e.toString());
        return false;
      }
      LocatedBlocks now = status == null ? null : status.getLocatedBlocks();
      if (now == null || now.locatedBlockCount() == 0 || !now.get(0).getBlock().equals(firstBlock)) {
        LOG.warn("Cannot ask a RaidNode for {}: it was moved, deleted or replaced while open", src);
        return false;
      }
      client.noteSilentNodes(now);
      synchronized (infoLock) {
        // Not replaceAll, which would break the iterators of Hadoop's background refresher.
        for (int i = 0; i < locatedBlocks.locatedBlockCount(); i++) {
          locatedBlocks.getLocatedBlocks().set(i, sameIn(now, locatedBlocks.get(i)));
        }
      }
      fileId = status.getFileId();
      lookedAt = Time.monotonicNow();
      return true;
    }
  }

  /** Returns the entry in blocks for the very same bytes, or else block itself. */
  private static LocatedBlock sameIn(LocatedBlocks blocks, LocatedBlock block) {
    int index = blocks.findBlock(block.getStartOffset());
    if (index < 0) {
      return block;
    }
    LocatedBlock found = blocks.get(index);
    boolean same = found.getBlock().equals(block.getBlock())
        && found.getBlock().getGenerationStamp() == block.getBlock().getGenerationStamp()
        && found.getBlockSize() == block.getBlockSize();
    return same ? found : block;
  }
}
