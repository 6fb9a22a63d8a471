import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeSet;
import java.util.concurrent.TimeUnit;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.hdfs.DistributedFileSystem;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.protocol.Block;
import org.apache.hadoop.hdfs.protocol.HdfsConstants.RollingUpgradeAction;
import org.apache.hadoop.hdfs.protocol.HdfsConstants.SafeModeAction;
import org.apache.hadoop.hdfs.server.blockmanagement.BlockManagerTestUtil;
import org.apache.hadoop.hdfs.server.blockmanagement.DatanodeDescriptor;
import org.apache.hadoop.hdfs.server.blockmanagement.DatanodeStorageInfo;
import org.apache.hadoop.hdfs.server.namenode.EditLogFileOutputStream;
import org.apache.hadoop.hdfs.server.namenode.FSNamesystem;
import org.apache.hadoop.hdfs.server.namenode.NameNode;
import org.apache.hadoop.metrics2.lib.DefaultMetricsSystem;
import org.apache.hadoop.net.StaticMapping;
import org.apache.hadoop.security.UserGroupInformation;
import org.apache.hadoop.util.ExitUtil;
import org.apache.hadoop.util.Time;

/**
 * NameNodes and their DataNodes, set up as MiniDFSCluster does it. That class starts and stops
 * one node at a time under one lock, so this one holds the daemons itself.
 */
final class Cluster {
  final Configuration conf = new HdfsConfiguration();
  final NameNodes nameNodes;
  volatile DistributedFileSystem fs;

  private final Ports ports = new Ports();
  private final List<Node> nodes = new ArrayList<>();
  private final Set<String> excluded = new TreeSet<>();
  private final Path excludeFile;
  private final Map<String, String> clientConf;

  Cluster(Driver.Args a) throws Exception {
    ExitUtil.disableSystemExit();
    DefaultMetricsSystem.setMiniClusterMode(true);
    EditLogFileOutputStream.setShouldSkipFsyncForTesting(true);

    Path dir = Path.of(a.dir);
    excludeFile = Files.createFile(dir.resolve("exclude"));
    nameNodes = new NameNodes(conf, ports, a);
    conf.set("dfs.hosts.exclude", excludeFile.toString());
    conf.set("hadoop.tmp.dir", dir.resolve("tmp").toString());
    conf.set("net.topology.node.switch.mapping.impl", StaticMapping.class.getName());
    StaticMapping.addNodeToRack("127.0.0.1", "/rack0"); // For a stand-in. Any other address has a rack of its own.
    apply(a.conf);

    for (int rack = 0; rack < a.racks.size(); rack++) {
      for (int i = 0; i < a.racks.get(rack); i++) {
        String name = String.format("dn%02d", nodes.size());
        String address = ports.nextAddress();
        if (hasOwnAddresses()) {
          address = address.replace("127.0.0.1", "127.0." + rack + "." + (i + 2));
        }
        nodes.add(new Node(conf, name, "/rack" + rack, address, dir.resolve(name), a.storages));
      }
    }
    if (!a.equalVolumes) {
      Volumes.makeUnequal(conf, nodes.stream().flatMap(node -> node.dataDirs.stream()).toList());
    }
    UserGroupInformation.setConfiguration(conf);
    clientConf = a.clientConf;
    nameNodes.format();
    startDaemons();
  }

  boolean hasOwnAddresses() {
    return conf.getBoolean("testcluster.own-addresses", false);
  }

  private void startDaemons() throws Exception {
    nameNodes.start();
    restart(nodes);
    for (NameNode nameNode : nameNodes.daemons) {
      Support.await("the end of safe mode", () -> !nameNode.isInSafeMode());
    }
    fs = connect("superuser");
  }

  /** Opens a stock client, as the current user. Those with one name share their caches. */
  DistributedFileSystem connect(String name) throws IOException {
    Configuration own = new Configuration(conf);
    clientConf.forEach(own::set);
    own.set("dfs.client.context", name);
    nameNodes.hideObserverFrom(own);
    return (DistributedFileSystem) FileSystem.newInstance(own);
  }

  /** Restarts every daemon with changed settings. */
  synchronized void reconfigure(Map<String, String> changes) throws Exception {
    fs.close();
    Support.inParallel(nodes, Node::stop);
    nameNodes.stop();
    apply(changes);
    startDaemons();
  }

  /** An empty value removes a setting. */
  private void apply(Map<String, String> changes) {
    changes.forEach((key, value) -> {
      if (value.isEmpty()) {
        conf.unset(key);
      } else {
        conf.set(key, value);
      }
    });
  }

  Map<String, Object> describe() throws IOException {
    return Map.of(
        "nameNodes", nameNodes.addresses,
        "web", nameNodes.webAddresses.get(0),
        "superuser", UserGroupInformation.getCurrentUser().getShortUserName(),
        "nodes", nodes.stream().map(Node::describe).toList());
  }

  FSNamesystem namesystem() {
    return nameNodes.active().getNamesystem();
  }

  String pool() {
    return namesystem().getBlockPoolId();
  }

  Node node(String uuid) {
    return nodes.stream().filter(n -> n.uuid().equals(uuid)).findFirst()
        .orElseThrow(() -> new IllegalArgumentException("no DataNode has the UUID " + uuid));
  }

  List<Node> nodes(List<String> uuids) {
    return uuids.stream().distinct().map(this::node).toList();
  }

  List<Node> running() {
    return nodes.stream().filter(Node::isRunning).toList();
  }

  /** Returns the NameNode's record of a node, or null if the node has not registered. */
  DatanodeDescriptor descriptor(Node node) {
    return descriptor(namesystem(), node);
  }

  private static DatanodeDescriptor descriptor(FSNamesystem namesystem, Node node) {
    return namesystem.getBlockManager().getDatanodeManager().getDatanode(node.uuid());
  }

  void kill(List<Node> victims) throws Exception {
    Support.inParallel(victims, Node::stop);
    for (Node node : victims) {
      for (NameNode nameNode : nameNodes.daemons) {
        declareDead(nameNode.getNamesystem(), node);
      }
    }
  }

  private static void declareDead(FSNamesystem namesystem, Node node) throws Exception {
    DatanodeDescriptor record = descriptor(namesystem, node);
    if (record == null || !record.isAlive()) {
      return;
    }
    if (namesystem.isInStartupSafeMode()) {
      throw new IOException("stopped " + node + ", but a NameNode in startup safe mode declares no node dead");
    }
    // A heartbeat that was under way can revive the record once.
    Support.await(node + " to be declared dead", () -> {
      record.setLastUpdate(0);
      record.setLastUpdateMonotonic(Time.monotonicNow() - TimeUnit.DAYS.toMillis(1));
      BlockManagerTestUtil.checkHeartbeat(namesystem.getBlockManager());
      return !record.isAlive();
    });
  }

  void restart(List<Node> some) throws Exception {
    Support.inParallel(some, node -> {
      node.stop();
      node.start();
    });
    awaitBlockReports(some);
  }

  void revive() throws Exception {
    for (Node node : running()) {
      node.setFault(FaultyPeerServer.Fault.NONE);
    }
    restart(nodes.stream().filter(n -> !n.isRunning()).toList());
  }

  private void awaitBlockReports(List<Node> some) throws Exception {
    for (Node node : some) {
      // Registering clears the NameNode's count of reports, so an old report cannot satisfy this.
      Support.await("the block report of " + node, () -> nameNodes.daemons.stream()
          .map(nameNode -> descriptor(nameNode.getNamesystem(), node))
          .allMatch(record -> record != null && record.isAlive() && record.checkBlockReportReceived()));
    }
  }

  synchronized void restartNameNode() throws Exception {
    nameNodes.stop();
    nameNodes.start();
    awaitBlockReports(running());
    Support.await("the client to reconnect", () -> {
      try {
        return fs.getStatus() != null;
      } catch (IOException staleConnection) {
        return false;
      }
    });
  }

  void setSafeMode(boolean on) throws IOException {
    fs.getClient().setSafeMode(on ? SafeModeAction.SAFEMODE_ENTER : SafeModeAction.SAFEMODE_LEAVE);
  }

  void setRollingUpgrade(boolean on) throws IOException {
    if (on && !nameNodes.isPair()) {
      setSafeMode(true); // A NameNode without a standby saves its image in safe mode, and then leaves.
    }
    fs.rollingUpgrade(on ? RollingUpgradeAction.PREPARE : RollingUpgradeAction.FINALIZE);
  }

  synchronized void setExcluded(List<Node> some, boolean exclude) throws IOException {
    List<String> addresses = some.stream().map(n -> n.address).toList();
    if (exclude) {
      excluded.addAll(addresses);
    } else {
      excluded.removeAll(addresses);
    }
    Files.write(excludeFile, excluded);
    namesystem().getBlockManager().getDatanodeManager().refreshNodes(conf);
  }

  void awaitDecommissioned(List<Node> some) throws Exception {
    for (Node node : some) {
      Support.await(node + " to be decommissioned", () -> descriptor(node).isDecommissioned());
    }
  }

  void removeReplica(Node node, long blockId) throws Exception {
    Block block = node.deleteReplica(pool(), blockId);
    Support.await("the NameNode to forget " + block + " on " + node, () -> {
      for (DatanodeStorageInfo storage : namesystem().getBlockManager().getStorages(block)) {
        if (storage.getDatanodeDescriptor().getDatanodeUuid().equals(node.uuid())) {
          return false;
        }
      }
      return true;
    });
  }
}
