import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.client.BlockReportOptions;
import org.apache.hadoop.hdfs.protocol.Block;
import org.apache.hadoop.hdfs.server.datanode.DataNode;
import org.apache.hadoop.hdfs.server.datanode.DataNodeTestUtils;
import org.apache.hadoop.hdfs.server.datanode.FinalizedReplica;
import org.apache.hadoop.hdfs.server.datanode.fsdataset.impl.FsVolumeImpl;
import org.apache.hadoop.metrics2.lib.MutableCounterLong;
import org.apache.hadoop.net.NetUtils;
import org.apache.hadoop.net.StaticMapping;

/** One DataNode, across its restarts. */
final class Node {
  final String address;
  final List<String> dataDirs = new ArrayList<>();

  private final String name;
  private final String rack;
  private final Configuration base;
  private final Configuration own = new Configuration(false);
  private volatile String uuid;
  private volatile DataNode daemon; // Null while stopped.
  private FaultyPeerServer faults;
  private long bytesReadEarlier, bytesWrittenEarlier;

  Node(Configuration base, String name, String rack, String address, Path dir, List<String> storages)
      throws IOException {
    this.name = name;
    this.rack = rack;
    this.address = address;
    List<String> volumes = new ArrayList<>();
    for (String type : storages) {
      Path volume = Files.createDirectories(dir.resolve("data" + volumes.size()));
      dataDirs.add(volume.toString());
      volumes.add("[" + type + "]" + volume.toUri());
    }
    this.base = base;
    own.set("dfs.datanode.data.dir", String.join(",", volumes));
    own.set("dfs.datanode.hostname", name);
    own.set("dfs.datanode.address", address);
    own.set("dfs.datanode.http.address", "127.0.0.1:0");
    String host = address.substring(0, address.indexOf(':'));
    own.set("dfs.datanode.ipc.address", host + ":0");
    if (host.equals("127.0.0.1")) {
      NetUtils.addStaticResolution(name, "localhost");
    } else {
      NetUtils.addStaticResolution(name, host);
      BoundSockets.use(own, host);
    }
    StaticMapping.addNodeToRack(name, rack);
  }

  @Override
  public String toString() {
    return name;
  }

  String uuid() {
    return uuid;
  }

  Map<String, Object> describe() {
    return Map.of("uuid", uuid, "name", name, "rack", rack, "addr", address, "dataDirs", dataDirs);
  }

  boolean isRunning() {
    return daemon != null;
  }

  DataNode daemon() throws IOException {
    DataNode running = daemon;
    if (running == null) {
      throw new IOException(name + " is stopped; restart it first");
    }
    return running;
  }

  /** Returns once the node has registered with the NameNode. */
  synchronized void start() throws Exception {
    Configuration conf = new Configuration(base);
    own.forEach(setting -> conf.set(setting.getKey(), setting.getValue()));
    DataNode started = DataNode.instantiateDataNode(new String[0], conf);
    faults = FaultyPeerServer.install(started);
    started.runDatanodeDaemon();
    daemon = started;
    Support.await(name + " to register", started::isDatanodeFullyStarted);
    uuid = started.getDatanodeUuid();
  }

  synchronized void stop() throws IOException {
    if (daemon != null) {
      daemon.shutdown();
      bytesReadEarlier = bytesRead();
      bytesWrittenEarlier = bytesWritten();
      daemon = null;
    }
  }

  synchronized long bytesRead() {
    return bytesReadEarlier + counter("bytesRead");
  }

  synchronized long bytesWritten() {
    return bytesWrittenEarlier + counter("bytesWritten");
  }

  private long counter(String name) {
    return daemon == null ? 0 : ((MutableCounterLong) Support.read(daemon.getMetrics(), name)).value();
  }

  synchronized void setFault(FaultyPeerServer.Fault fault) throws IOException {
    if (fault != FaultyPeerServer.Fault.NONE && daemon == null) {
      throw new IOException(name + " is stopped; restart it first");
    }
    faults.set(fault);
  }

  synchronized void pauseHeartbeats(boolean paused) {
    if (daemon != null) {
      DataNodeTestUtils.setHeartbeatsDisabledForTests(daemon, paused);
    }
  }

  void reportBlocks() throws IOException {
    daemon().triggerBlockReport(new BlockReportOptions.Factory().build());
  }

  /** Leaves the node's volumes no room, or gives them their disk's. A heartbeat tells the NameNode. */
  void setFull(boolean full) throws IOException {
    try (var volumes = daemon().getFSDataset().getFsVolumeReferences()) {
      for (var volume : volumes) {
        ((FsVolumeImpl) volume).setCapacityForTesting(full ? 1 : -1);
      }
    }
  }

  /** Starts to delete a replica. The DataNode tells the NameNode with a heartbeat. */
  Block deleteReplica(String pool, long blockId) throws IOException {
    Block stored = daemon().getFSDataset().getStoredBlock(pool, blockId);
    if (stored == null) {
      throw new IOException(name + " holds no replica of blk_" + blockId);
    }
    Block block = new Block(stored);
    daemon().getFSDataset().invalidate(pool, new Block[] {block});
    return block;
  }

  /** Drops the DataNode's in-memory copy of the checksum of a replica's last, partial chunk. */
  @SuppressWarnings("deprecation")
  synchronized void forgetChecksum(String pool, long blockId) {
    if (daemon != null && daemon.getFSDataset().getReplica(pool, blockId) instanceof FinalizedReplica replica) {
      replica.setLastPartialChunkChecksum(null);
    }
  }
}
