package org.apache.hadoop.hdfs;

import java.io.IOException;
import java.lang.reflect.Field;
import java.net.URI;
import java.util.List;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.regex.Pattern;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.util.VersionInfo;
import org.slf4j.LoggerFactory;

/**
 * Decides whether this Hadoop can take a {@link RaidClient}, which builds on classes that are no
 * public API. If it cannot, the file system is left exactly as Hadoop made it.
 */
final class RaidSupport {
  private static final Pattern KNOWN = Pattern.compile("3\\.[3-5]\\..*");
  private static final AtomicBoolean WARNED = new AtomicBoolean();

  private static boolean linked;

  private RaidSupport() {}

  /** Replaces the client of a file system that nobody has used yet. Owner declares its field. */
  static void install(Object fileSystem, Class<?> owner, URI uri, Configuration conf,
      FileSystem.Statistics statistics) throws IOException {
    List<URI> urls = RaidNodes.configured(uri, conf);
    if (urls.isEmpty()) {
      return;
    }
    String version = VersionInfo.getVersion();
    if (!KNOWN.matcher(version).matches()) {
      warn("hdfsraid-client.jar knows Hadoop 3.3 to 3.5, and this is " + version);
      return;
    }
    // Under another class loader the package is another one too.
    if (RaidSupport.class.getClassLoader() != DFSClient.class.getClassLoader()) {
      warn("hdfsraid-client.jar is not on the same class path as Hadoop's own jars");
      return;
    }
    try {
      checkLinks();
      Field client = owner.getDeclaredField("dfs");
      client.setAccessible(true);
      client.set(fileSystem,
          RaidClient.inPlaceOf((DFSClient) client.get(fileSystem), uri, conf, statistics, urls));
    } catch (ReflectiveOperationException | TypeNotPresentException | LinkageError e) {
      warn("this build of Hadoop " + version + " differs from Apache's (" + e + ")");
    }
  }

  /** A vendor may change HDFS's classes and keep the version. */
  private static synchronized void checkLinks() throws IOException, ReflectiveOperationException {
    if (linked) {
      return;
    }
    for (Class<?> ours : new Class<?>[] {RaidClient.class, RaidInputStream.class,
        RaidInputStream.StandIn.class, RaidBlockReader.class, RaidCredentials.class, RaidNodes.class}) {
      RaidLinks.check(ours);
    }
    linked = true;
  }

  /** Warns once, since a job may make a FileContext for each file. */
  private static void warn(String cause) {
    if (!WARNED.getAndSet(true)) {
      LoggerFactory.getLogger(DistributedRaidFileSystem.class).warn("Reading as stock HDFS does,"
          + " with no RaidNode for lost blocks: {}. The RaidNode's stand_in serves any client", cause);
    }
  }
}
