package org.apache.hadoop.hdfs;

import java.io.IOException;
import java.net.URI;
import java.net.URISyntaxException;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.AbstractFileSystem;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FilterFs;
import org.apache.hadoop.fs.Hdfs;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.RemoteIterator;

/**
 * What {@link DistributedRaidFileSystem} is, for {@code FileContext}. Set {@code
 * fs.AbstractFileSystem.hdfs.impl} to this class.
 *
 * <p>It wraps {@link Hdfs}, since under another class loader a subclass could not be constructed,
 * and so could not fall back either.
 */
public class RaidHdfs extends FilterFs {
  /** {@link AbstractFileSystem#createFileSystem} calls this. */
  public RaidHdfs(URI uri, Configuration conf) throws IOException, URISyntaxException {
    super(stock(uri, conf));
    RaidSupport.install(getMyFs(), Hdfs.class, uri, conf, getStatistics());
  }

  private static AbstractFileSystem stock(URI uri, Configuration conf) throws IOException {
    Configuration stock = new Configuration(conf);
    stock.set("fs.AbstractFileSystem." + uri.getScheme() + ".impl", Hdfs.class.getName());
    return createFileSystem(uri, stock);
  }

  /** FilterFs would fetch the whole directory at once. */
  @Override
  public RemoteIterator<FileStatus> listStatusIterator(Path path) throws IOException {
    return getMyFs().listStatusIterator(path);
  }
}
