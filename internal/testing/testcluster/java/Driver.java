import com.google.gson.Gson;
import com.google.gson.JsonObject;
import com.google.gson.JsonParser;
import java.io.BufferedReader;
import java.io.File;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.security.PrivilegedExceptionAction;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import org.apache.hadoop.fs.FileUtil;
import org.apache.hadoop.security.UserGroupInformation;

/** Serves requests, a line of JSON each, from standard input, and halts when that ends. */
public final class Driver {
  private static final Gson GSON = new Gson();

  /** The arguments of all operations. Each uses a few. */
  static final class Args {
    String dir, path, to, local, node, name, policy, value, user, keytab;
    List<String> nodes, sources, storages;
    List<Integer> racks;
    Map<String, String> conf, clientConf;
    long block, blockSize, length, bytes, mtime, atime, keyInterval, tokenLifetime;
    int nameNodes;
    short replication, mode;
    boolean on, equalVolumes;
  }

  private final PrintStream replies = new PrintStream(System.out, true, StandardCharsets.UTF_8);
  private volatile Cluster cluster;

  public static void main(String[] argv) throws Exception {
    Driver driver = new Driver();
    System.setOut(System.err); // Hadoop's tools print, and must not disturb the replies.
    try (var in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8))) {
      for (String line; (line = in.readLine()) != null; ) {
        JsonObject request = JsonParser.parseString(line).getAsJsonObject();
        new Thread(() -> driver.serve(request), "request-" + request.get("id")).start();
      }
      // Our parent died without cleaning up. Its log may still be wanted; the blocks are not.
      for (File data : new File(argv[0]).listFiles(File::isDirectory)) {
        FileUtil.fullyDelete(data);
      }
    } finally {
      Runtime.getRuntime().halt(0);
    }
  }

  private void serve(JsonObject request) {
    Map<String, Object> reply = new HashMap<>();
    reply.put("id", request.get("id"));
    try {
      Args args = GSON.fromJson(request.get("args"), Args.class);
      reply.put("result", queryAsUser(request.get("op").getAsString(), args));
    } catch (Throwable e) {
      e.printStackTrace();
      // A remote exception carries the server's stack in its message.
      reply.put("error", e.toString().split("\n\tat ")[0]);
    }
    replies.println(GSON.toJson(reply));
  }

  private Object queryAsUser(String op, Args a) throws Exception {
    if (a == null || a.user == null) {
      return query(op, a, cluster == null ? null : new StockClient(cluster, cluster.fs));
    }
    UserGroupInformation user = UserGroupInformation.isSecurityEnabled()
        ? UserGroupInformation.loginUserFromKeytabAndReturnUGI(a.user, a.keytab)
        : UserGroupInformation.createRemoteUser(a.user);
    return user.doAs((PrivilegedExceptionAction<Object>) () -> {
      var fs = cluster.connect(UUID.randomUUID().toString());
      // Closing the client would close the file that it is to keep open.
      try (var closing = op.equals("openForAppend") ? null : fs) {
        return query(op, a, new StockClient(cluster, fs));
      }
    });
  }

  private Object query(String op, Args a, StockClient client) throws Exception {
    switch (op) {
      case "start":
        cluster = new Cluster(a);
        return cluster.describe();
      case "active": return cluster.nameNodes.activeAddress();
      case "blockKeys": return cluster.nameNodes.blockKeys();
      case "inSafeMode": return cluster.namesystem().isInSafeMode();
      case "running": return cluster.running().stream().map(Node::uuid).toList();
      case "bytesRead": return cluster.nodes(a.nodes).stream().mapToLong(Node::bytesRead).sum();
      case "bytesWritten": return cluster.nodes(a.nodes).stream().mapToLong(Node::bytesWritten).sum();
      case "damage": return client.damage();
      case "stat": return client.stat(a.path);
      case "moveToTrash": return client.moveToTrash(a.path);
      case "copy": return client.copy(a.path, a.to);
      case "copyUncoded": return IdleCoder.copy(cluster, a.path, a.to);
      default:
        command(op, a, client);
        return null;
    }
  }

  private void command(String op, Args a, StockClient client) throws Exception {
    switch (op) {
      case "stop" -> Support.inParallel(cluster.nodes(a.nodes), Node::stop);
      case "kill" -> cluster.kill(cluster.nodes(a.nodes));
      case "restart" -> cluster.restart(cluster.nodes(a.nodes));
      case "revive" -> cluster.revive();
      case "restartNameNode" -> cluster.restartNameNode();
      case "reconfigure" -> cluster.reconfigure(a.conf);
      case "dropConnections" -> cluster.nameNodes.dropConnections();
      case "failover" -> cluster.nameNodes.failover();
      case "standBy" -> cluster.nameNodes.standBy();
      case "reportBlocks" -> Support.inParallel(cluster.running(), Node::reportBlocks);
      case "equalizeVolumes" -> Volumes.equal = true;
      case "setSafeMode" -> cluster.setSafeMode(a.on);
      case "setFull" -> Support.inParallel(cluster.running(), node -> node.setFull(a.on));
      case "setBacklogged" -> Backlog.set(cluster.namesystem().getBlockManager(), a.on);
      case "setRollingUpgrade" -> cluster.setRollingUpgrade(a.on);
      case "setUpgradeDomain" -> cluster.nodes(a.nodes).forEach(n -> cluster.descriptor(n).setUpgradeDomain(a.name));
      case "decommission" -> cluster.setExcluded(cluster.nodes(a.nodes), true);
      case "recommission" -> cluster.setExcluded(cluster.nodes(a.nodes), false);
      case "awaitDecommissioned" -> cluster.awaitDecommissioned(cluster.nodes(a.nodes));
      case "balance" -> Balancing.run(cluster);
      case "setMoveBandwidth" -> Balancing.setBandwidth(cluster, a.bytes);
      case "cutOff" -> setFault(a, FaultyPeerServer.Fault.CUT_OFF);
      case "freeze" -> setFault(a, FaultyPeerServer.Fault.FROZEN);
      case "thaw" -> setFault(a, FaultyPeerServer.Fault.NONE);
      case "pauseHeartbeats", "resumeHeartbeats" -> {
        for (Node node : cluster.nodes(a.nodes)) {
          node.pauseHeartbeats(op.equals("pauseHeartbeats"));
        }
      }
      case "removeReplica" -> cluster.removeReplica(cluster.node(a.node), a.block);
      case "forgetChecksum" -> cluster.node(a.node).forgetChecksum(cluster.pool(), a.block);
      default -> client.change(op, a);
    }
  }

  private void setFault(Args a, FaultyPeerServer.Fault fault) throws Exception {
    for (Node node : cluster.nodes(a.nodes)) {
      node.setFault(fault);
    }
  }
}
