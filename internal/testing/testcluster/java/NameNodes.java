import java.io.File;
import java.io.IOException;
import java.lang.reflect.Field;
import java.lang.reflect.Method;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CopyOnWriteArrayList;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FileUtil;
import org.apache.hadoop.ha.HAServiceProtocol.RequestSource;
import org.apache.hadoop.ha.HAServiceProtocol.StateChangeRequestInfo;
import org.apache.hadoop.hdfs.security.token.block.BlockKey;
import org.apache.hadoop.hdfs.security.token.block.ExportedBlockKeys;
import org.apache.hadoop.hdfs.server.namenode.NameNode;
import org.apache.hadoop.hdfs.server.namenode.NameNodeRpcServer;
import org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider;
import org.apache.hadoop.ipc.Server;

/** One NameNode, or a pair that shares a directory of edits and may have an Observer as third. */
final class NameNodes {
  private static final String SERVICE = "test";
  private static final int OBSERVER = 2;
  private static final StateChangeRequestInfo BY_ADMIN = new StateChangeRequestInfo(RequestSource.REQUEST_BY_USER);

  final List<String> addresses = new ArrayList<>(), webAddresses = new ArrayList<>();
  final List<NameNode> daemons = new CopyOnWriteArrayList<>();

  private final Configuration conf;
  private final Path dir;
  private final long keyInterval, tokenLifetime;
  private volatile int active; // Or the one that was active last.

  /** Adds to conf what DataNodes and clients need in order to find the NameNodes. */
  NameNodes(Configuration conf, Ports ports, Driver.Args a) throws IOException {
    this.conf = conf;
    dir = Path.of(a.dir);
    keyInterval = a.keyInterval;
    tokenLifetime = a.tokenLifetime;
    List<String> ids = new ArrayList<>();
    for (int i = 0; i < a.nameNodes; i++) {
      String suffix = a.nameNodes == 1 ? "" : "." + SERVICE + "." + id(i);
      ids.add(id(i));
      addresses.add(ports.nextAddress());
      conf.set("dfs.namenode.rpc-address" + suffix, addresses.get(i));
      webAddresses.add(ports.nextAddress());
      conf.set("dfs.namenode.http-address" + suffix, webAddresses.get(i));
    }
    conf.set("fs.defaultFS", "hdfs://" + (isPair() ? SERVICE : addresses.get(0)));
    if (isPair()) {
      conf.set("dfs.nameservices", SERVICE);
      conf.set("dfs.ha.namenodes." + SERVICE, String.join(",", ids));
      conf.set("dfs.client.failover.proxy.provider." + SERVICE, ConfiguredFailoverProxyProvider.class.getName());
      conf.set("dfs.namenode.shared.edits.dir", dir.resolve("edits").toUri().toString());
    }
  }

  private static String id(int i) {
    return "nn" + (i + 1);
  }

  boolean isPair() {
    return addresses.size() > 1;
  }

  private File nameDir(int i) {
    return dir.resolve(i == 0 ? "name" : "name" + (i + 1)).toFile();
  }

  private Configuration confOf(int i) {
    Configuration own = new Configuration(conf);
    own.set("dfs.namenode.name.dir", nameDir(i).toURI().toString());
    if (isPair()) {
      own.set("dfs.nameservice.id", SERVICE);
      own.set("dfs.ha.namenode.id", id(i));
    }
    return own;
  }

  void hideObserverFrom(Configuration client) {
    if (isPair()) {
      client.set("dfs.ha.namenodes." + SERVICE, id(0) + "," + id(1));
    }
  }

  void format() throws IOException {
    NameNode.format(confOf(0));
    for (int i = 1; i < addresses.size(); i++) {
      FileUtil.copy(nameDir(0), FileSystem.getLocal(conf).getRaw(),
          new org.apache.hadoop.fs.Path(nameDir(i).toURI()), false, conf);
    }
  }

  synchronized void start() throws IOException {
    for (int i = 0; i < addresses.size(); i++) {
      NameNode daemon = NameNode.createNameNode(new String[0], confOf(i));
      // Hadoop's own settings count in minutes.
      var keys = daemon.getNamesystem().getBlockManager().getBlockTokenSecretManager();
      if (keyInterval > 0) {
        keys.setKeyUpdateIntervalForTesting(keyInterval);
      }
      if (tokenLifetime > 0) {
        keys.setTokenLifetime(tokenLifetime);
      }
      if (i == OBSERVER) {
        daemon.getRpcServer().transitionToObserver(BY_ADMIN);
      }
      if (i < daemons.size()) {
        daemons.set(i, daemon);
      } else {
        daemons.add(daemon);
      }
    }
    if (isPair()) {
      active().getRpcServer().transitionToActive(BY_ADMIN);
    }
  }

  synchronized void stop() {
    for (NameNode daemon : daemons) {
      daemon.stop();
      daemon.join();
    }
  }

  NameNode active() {
    return daemons.get(active);
  }

  /** Returns the address of the NameNode that says it is active, or an empty string. */
  String activeAddress() {
    return active().isActiveState() ? addresses.get(active) : "";
  }

  synchronized void standBy() throws IOException {
    if (!isPair()) {
      throw new IOException("there is one NameNode; start the cluster with HA");
    }
    active().getRpcServer().transitionToStandby(BY_ADMIN);
  }

  synchronized void failover() throws IOException {
    standBy();
    daemons.get(1 - active).getRpcServer().transitionToActive(BY_ADMIN);
    active = 1 - active;
  }

  void dropConnections() throws ReflectiveOperationException {
    Field field = Server.class.getDeclaredField("connectionManager");
    field.setAccessible(true);
    Object connections = field.get(((NameNodeRpcServer) active().getRpcServer()).getClientRpcServer());
    Method closeAll = connections.getClass().getDeclaredMethod("closeAll");
    closeAll.setAccessible(true);
    closeAll.invoke(connections);
  }

  List<Map<String, Object>> blockKeys() {
    ExportedBlockKeys keys = active().getNamesystem().getBlockManager().getBlockKeys();
    List<Map<String, Object>> all = new ArrayList<>();
    for (BlockKey key : keys.getAllKeys()) {
      all.add(Map.of("id", key.getKeyId(), "current", key.getKeyId() == keys.getCurrentKey().getKeyId(),
          "secret", Base64.getEncoder().encodeToString(key.getEncodedKey())));
    }
    return all;
  }
}
