import java.io.IOException;
import java.lang.reflect.Constructor;
import java.lang.reflect.Field;
import java.util.ArrayList;
import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.server.balancer.Balancer;
import org.apache.hadoop.hdfs.server.balancer.ExitStatus;
import org.apache.hadoop.hdfs.server.datanode.ReplicaInfo;
import org.apache.hadoop.hdfs.server.datanode.fsdataset.FsVolumeSpi;
import org.apache.hadoop.hdfs.server.datanode.fsdataset.impl.FsVolumeImpl;
import org.apache.hadoop.hdfs.util.DataTransferThrottler;
import org.apache.hadoop.util.Tool;
import org.apache.hadoop.util.ToolRunner;

/** Runs the Balancer on volumes made small enough for it to see their differences. */
final class Balancing {
  private static final long MIN_BLOCK = 1 << 20;

  private Balancing() {}

  static synchronized void run(Cluster cluster) throws Exception {
    List<Node> nodes = cluster.running();
    long capacity = 12 * MIN_BLOCK;
    for (Node node : nodes) {
      for (FsVolumeImpl volume : volumes(node)) {
        capacity = Math.max(capacity, 2 * volume.getDfsUsed());
      }
      // A block must weigh less than the threshold of 10%, or it is handed back and forth for ever.
      for (ReplicaInfo replica : node.daemon().getFSDataset().getFinalizedBlocks(cluster.pool())) {
        capacity = Math.max(capacity, 12 * replica.getNumBytes());
      }
    }
    try {
      setCapacity(cluster, nodes, capacity);
      Constructor<?> cli = Class.forName(Balancer.class.getName() + "$Cli").getDeclaredConstructor();
      cli.setAccessible(true);
      Configuration conf = new Configuration(cluster.conf);
      conf.setLong("dfs.blocksize", MIN_BLOCK); // The Balancer's lock file must fit too.
      int code = ToolRunner.run(conf, (Tool) cli.newInstance(),
          new String[] {"-threshold", "10", "-idleiterations", "1"});
      if (code != ExitStatus.SUCCESS.getExitCode() && code != ExitStatus.NO_MOVE_BLOCK.getExitCode()
          && code != ExitStatus.NO_MOVE_PROGRESS.getExitCode()) {
        throw new IOException("the Balancer exited with " + code + "; see Hadoop's log");
      }
    } finally {
      setCapacity(cluster, cluster.running(), -1);
    }
  }

  static void setBandwidth(Cluster cluster, long bytes) throws Exception {
    Field reserve = DataTransferThrottler.class.getDeclaredField("curReserve");
    reserve.setAccessible(true);
    for (Node node : cluster.running()) {
      var throttler = (DataTransferThrottler) Support.read(node.daemon().getXferServer(), "balanceThrottler");
      synchronized (throttler) {
        throttler.setBandwidth(bytes);
        reserve.setLong(throttler, 0); // Or what is left of the old allowance passes at once.
      }
    }
  }

  /** Sets the size of every volume, -1 for that of the disk, and waits until the NameNode knows. */
  private static void setCapacity(Cluster cluster, List<Node> nodes, long bytes) throws Exception {
    for (Node node : nodes) {
      volumes(node).forEach(volume -> volume.setCapacityForTesting(bytes));
    }
    for (Node node : nodes) {
      Support.await("a heartbeat of " + node,
          () -> cluster.descriptor(node).getCapacity() == node.daemon().getFSDataset().getCapacity());
    }
  }

  private static List<FsVolumeImpl> volumes(Node node) throws IOException {
    List<FsVolumeImpl> volumes = new ArrayList<>();
    try (var references = node.daemon().getFSDataset().getFsVolumeReferences()) {
      for (FsVolumeSpi volume : references) {
        volumes.add((FsVolumeImpl) volume);
      }
    }
    return volumes;
  }
}
