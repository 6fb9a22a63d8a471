import java.io.FileInputStream;
import java.io.FileNotFoundException;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.net.InetSocketAddress;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Base64;
import java.util.EnumSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeSet;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.hadoop.crypto.key.KeyProvider;
import org.apache.hadoop.fs.CreateFlag;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.Options;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.RemoteIterator;
import org.apache.hadoop.fs.Trash;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.hdfs.DistributedFileSystem;
import org.apache.hadoop.hdfs.protocol.DatanodeInfo;
import org.apache.hadoop.hdfs.protocol.HdfsConstants;
import org.apache.hadoop.hdfs.protocol.HdfsLocatedFileStatus;
import org.apache.hadoop.hdfs.protocol.LocatedBlock;
import org.apache.hadoop.io.IOUtils;
import org.apache.hadoop.net.NetUtils;

/** What users do to files, through Hadoop's own client. */
final class StockClient {
  private static final int BUFFER = 1 << 20;
  /** The files that are kept open, by path. They outlive the request that opened them. */
  private static final Map<String, FSDataOutputStream> appending = new ConcurrentHashMap<>();

  private final Cluster cluster;
  private final DistributedFileSystem fs;

  StockClient(Cluster cluster, DistributedFileSystem fs) {
    this.cluster = cluster;
    this.fs = fs;
  }

  /** Runs one of the operations that return nothing. */
  void change(String op, Driver.Args a) throws Exception {
    Path path = new Path(a.path);
    switch (op) {
      case "put" -> put(path, a);
      case "get" -> {
        try (InputStream in = fs.open(path); OutputStream out = new FileOutputStream(a.local)) {
          IOUtils.copyBytes(in, out, BUFFER);
        }
      }
      case "append" -> {
        try (InputStream in = new FileInputStream(a.local); OutputStream out = fs.append(path)) {
          IOUtils.copyBytes(in, out, BUFFER);
        }
      }
      case "openForAppend" -> {
        EnumSet<CreateFlag> flags = a.on ? EnumSet.of(CreateFlag.APPEND, CreateFlag.NEW_BLOCK) : EnumSet.of(CreateFlag.APPEND);
        appending.put(a.path, fs.append(path, flags, BUFFER, null));
      }
      case "write" -> {
        try (InputStream in = new FileInputStream(a.local)) {
          in.transferTo(appending.get(a.path));
        }
      }
      case "sync" -> appending.get(a.path).hsync();
      case "endAppend" -> appending.remove(a.path).close();
      case "recoverLease" -> {
        fs.recoverLease(path);
        Support.await("the recovery of the lease", () -> fs.isFileClosed(path));
        IOUtils.closeStream(appending.remove(a.path));
      }
      case "startTruncate" -> fs.truncate(path, a.length);
      case "truncate" -> {
        fs.truncate(path, a.length);
        Support.await("the recovery of the last block", () -> fs.isFileClosed(path));
      }
      case "concat" -> fs.concat(path, a.sources.stream().map(Path::new).toArray(Path[]::new));
      case "rename" -> fs.rename(path, new Path(a.to), Options.Rename.OVERWRITE);
      case "delete" -> require(fs.delete(path, true), "no such file or directory");
      case "mkdir" -> require(fs.mkdirs(path), "the NameNode refused");
      case "setTimes" -> fs.setTimes(path, a.mtime, a.atime);
      case "setReplication" -> require(fs.setReplication(path, a.replication), "not a replicated file");
      case "setXAttr" -> fs.setXAttr(path, a.name, a.value == null ? null : Base64.getDecoder().decode(a.value));
      case "allowSnapshot" -> fs.allowSnapshot(path);
      case "createSnapshot" -> fs.createSnapshot(path, a.name);
      case "deleteSnapshot" -> fs.deleteSnapshot(path, a.name);
      case "setSpaceQuota" -> fs.setQuota(path, HdfsConstants.QUOTA_DONT_SET, a.bytes);
      case "setStoragePolicy" -> fs.setStoragePolicy(path, a.policy);
      case "setErasureCoding" -> {
        fs.enableErasureCodingPolicy(a.policy);
        fs.setErasureCodingPolicy(path, a.policy);
      }
      case "setOwner" -> fs.setOwner(path, a.name, null);
      case "setMode" -> fs.setPermission(path, new FsPermission(a.mode));
      case "createZone" -> {
        KeyProvider kms = fs.getClient().getKeyProvider();
        require(kms != null, "there is no KMS; start the cluster with one");
        if (kms.getMetadata(a.name) == null) {
          kms.createKey(a.name, new KeyProvider.Options(fs.getConf()));
        }
        require(fs.mkdirs(path), "the NameNode refused");
        fs.createEncryptionZone(path, a.name);
      }
      default -> throw new IllegalArgumentException("unknown operation " + op);
    }
  }

  private static void require(boolean ok, String otherwise) throws IOException {
    if (!ok) {
      throw new IOException(otherwise);
    }
  }

  private void put(Path path, Driver.Args a) throws Exception {
    short replication = a.replication != 0 ? a.replication : fs.getDefaultReplication(path);
    long blockSize = a.blockSize != 0 ? a.blockSize : fs.getDefaultBlockSize(path);
    InetSocketAddress[] favored = a.node.isEmpty() ? null
        : new InetSocketAddress[] {NetUtils.createSocketAddr(cluster.node(a.node).address)};
    var file = fs.createFile(path).recursive().overwrite(true).bufferSize(BUFFER).replication(replication).blockSize(blockSize);
    if (favored != null) {
      file.favoredNodes(favored);
    }
    if (cluster.hasOwnAddresses()) {
      file.ignoreClientLocality(); // Or the client's rack would get a replica of every block.
    }
    try (InputStream in = new FileInputStream(a.local); OutputStream out = file.build()) {
      IOUtils.copyBytes(in, out, BUFFER);
    }
    if (locate(a.path).isErasureCoded()) {
      return;
    }
    // Closing waits for only one replica of each block.
    long inService = cluster.running().stream().filter(n -> cluster.descriptor(n).isInService()).count();
    Support.await("all replicas to be listed", () -> blocks(locate(a.path)).stream()
        .allMatch(b -> b.getLocations().length >= Math.min(replication, inService)));
    if (favored != null) {
      // To the NameNode a favored node is only a hint.
      require(blocks(locate(a.path)).stream().allMatch(b -> holders(b).contains(a.node)),
          "the NameNode did not place every block on " + a.node);
    }
  }

  /** Returns the nanoseconds that the copy took. */
  long copy(String from, String to) throws IOException {
    long start = System.nanoTime();
    FileStatus source = fs.getFileStatus(new Path(from));
    Path target = new Path(to);
    try (InputStream in = fs.open(source.getPath());
        OutputStream out = fs.create(target, true, BUFFER, fs.getDefaultReplication(target), source.getBlockSize())) {
      IOUtils.copyBytes(in, out, BUFFER);
    }
    return System.nanoTime() - start;
  }

  String moveToTrash(String name) throws IOException {
    Path path = new Path(name);
    Trash trash = new Trash(fs, fs.getConf());
    Path target = Path.mergePaths(trash.getCurrentTrashDir(path), path);
    require(!fs.exists(target), target + " exists; delete it first");
    require(trash.moveToTrash(path), "the trash is off, or holds this path already");
    return target.toUri().getPath();
  }

  Map<String, Object> stat(String path) throws IOException {
    HdfsLocatedFileStatus file = locate(path);
    List<Object> blocks = new ArrayList<>();
    for (LocatedBlock b : blocks(file)) {
      blocks.add(Map.of("id", b.getBlock().getBlockId(), "genStamp", b.getBlock().getGenerationStamp(),
          "length", b.getBlockSize(), "corrupt", b.isCorrupt(), "nodes", holders(b)));
    }
    return Map.of("inode", file.getFileId(), "length", file.getLen(), "replication", file.getReplication(),
        "mtime", file.getModificationTime(), "atime", file.getAccessTime(), "blocks", blocks);
  }

  Map<String, Object> damage() throws IOException {
    Set<String> files = new TreeSet<>();
    for (RemoteIterator<Path> it = fs.listCorruptFileBlocks(new Path("/")); it.hasNext(); ) {
      files.add(it.next().toUri().getPath());
    }
    return Map.of("files", files,
        "missingBlocks", cluster.namesystem().getBlockManager().getMissingBlocksCount(),
        "corruptBlocks", cluster.namesystem().getBlockManager().getCorruptBlocks());
  }

  private HdfsLocatedFileStatus locate(String path) throws IOException {
    HdfsLocatedFileStatus file = fs.getClient().getLocatedFileInfo(path, false);
    if (file == null) {
      throw new FileNotFoundException("no such file or directory");
    }
    return file;
  }

  private static List<LocatedBlock> blocks(HdfsLocatedFileStatus file) {
    return file.getLocatedBlocks() == null ? List.of() : file.getLocatedBlocks().getLocatedBlocks();
  }

  private static List<String> holders(LocatedBlock block) {
    return Arrays.stream(block.getLocations()).map(DatanodeInfo::getDatanodeUuid).toList();
  }
}
