package org.apache.hadoop.hdfs;

import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertDoesNotThrow;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.lang.reflect.Method;
import java.net.URI;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.security.PrivilegedExceptionAction;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.EnumSet;
import java.util.List;
import java.util.Random;
import java.util.concurrent.FutureTask;
import java.util.stream.IntStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.AbstractFileSystem;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FileContext;
import org.apache.hadoop.fs.FileRange;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Hdfs;
import org.apache.hadoop.fs.Options.HandleOpt;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.ReadOption;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.hdfs.client.HdfsDataInputStream;
import org.apache.hadoop.hdfs.protocol.LocatedBlock;
import org.apache.hadoop.io.ElasticByteBufferPool;
import org.apache.hadoop.security.AccessControlException;
import org.apache.hadoop.security.UserGroupInformation;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;

/** Reads the files that jvm_test.go has made and damaged. All have the same content. */
class Reads {
  static final Path FILE = new Path("/data/file");
  static final byte[] WANT = content();
  static final List<String> STOPPED = List.of(System.getProperty("stopped").split(","));

  static byte[] content() {
    try {
      return Files.readAllBytes(Paths.get(System.getProperty("content")));
    } catch (IOException e) {
      throw new AssertionError(e);
    }
  }

  /** Unless the settings say otherwise, a read fails where the stock client would first wait. */
  static DistributedFileSystem connect(String... settings) throws IOException {
    Configuration conf = new Configuration();
    conf.setInt("dfs.client.max.block.acquire.failures", 0);
    for (int i = 0; i < settings.length; i += 2) {
      conf.set(settings[i], settings[i + 1]);
    }
    return (DistributedFileSystem) FileSystem.newInstance(conf);
  }

  static DistributedFileSystem connectAs(String user) throws Exception {
    return UserGroupInformation.createRemoteUser(user)
        .doAs((PrivilegedExceptionAction<DistributedFileSystem>) Reads::connect);
  }

  static List<LocatedBlock> lostBlocks(FSDataInputStream in) throws IOException {
    List<LocatedBlock> lost = new ArrayList<>(((HdfsDataInputStream) in).getAllBlocks());
    lost.removeIf(block -> !STOPPED.contains(RaidClient.holders(block)[0].getDatanodeUuid()));
    assertFalse(lost.isEmpty());
    return lost;
  }

  static boolean onRaidNode(FSDataInputStream in) {
    return ((HdfsDataInputStream) in).getCurrentDatanode() instanceof RaidInputStream.StandIn;
  }

  static void assertHolds(long offset, int length, ByteBuffer got) {
    assertEquals(ByteBuffer.wrap(WANT, (int) offset, length), got, "at offset " + offset);
  }

  static void assertReadsAt(FSDataInputStream in, long offset, int length) throws IOException {
    byte[] got = new byte[length];
    in.readFully(offset, got);
    assertHolds(offset, length, ByteBuffer.wrap(got));
  }

  static void assertRandomReads(FSDataInputStream in, int seed) throws IOException {
    Random random = new Random(seed);
    for (int i = 0; i < 10; i++) {
      int length = random.nextInt(1_500_000);
      assertReadsAt(in, random.nextInt(WANT.length - length), length);
    }
  }

  static void assertReadsFromManyThreads(int hedgers) throws IOException {
    try (FileSystem fs = connect("dfs.client.hedged.read.threadpool.size", String.valueOf(hedgers));
        FSDataInputStream in = fs.open(FILE)) {
      IntStream.range(0, 3).mapToObj(seed -> inBackground(() -> assertRandomReads(in, seed)))
          .toList().forEach(Runnable::run);
      assertEquals(0, in.getPos());
    }
  }

  static class Rotten {
    @Test
    void positional() throws IOException {
      try (FileSystem fs = connect(); FSDataInputStream in = fs.open(new Path("/data/rotten-pread"))) {
        assertReadsAt(in, 0, WANT.length);
      }
    }

    @Test
    void healthyReadsAskNoRaidNode() throws IOException {
      try (FileSystem fs = connect(); FSDataInputStream in = fs.open(FILE)) {
        for (int offset = 0; offset < WANT.length; offset += 1 << 20) {
          in.seek(offset);
          assertEquals(WANT[offset], in.readByte());
          assertFalse(onRaidNode(in));
        }
      }
    }

    @Test
    void badUrls() {
      for (String url : List.of("raid1:50091", "ftp://raid1", "http://", "http://raid1:99999", "http://a?b")) {
        IOException e = assertThrows(IOException.class, () -> connect(RaidNodes.URLS_KEY, url));
        assertTrue(e.getMessage().contains(RaidNodes.URLS_KEY), e.getMessage());
      }
    }
  }

  /** With the rack stopped. These change nothing, and call only what Hadoop 3.3.0 has. */
  @Timeout(120)
  static class AnyClient {
    @Test
    void onlyLostBlocksComeFromARaidNode() throws IOException {
      try (FileSystem fs = connect(); HdfsDataInputStream in = (HdfsDataInputStream) fs.open(FILE)) {
        List<LocatedBlock> lost = lostBlocks(in);
        FileSystem.Statistics statistics = FileSystem.getStatistics("hdfs", fs.getClass());
        long before = statistics.getBytesRead();
        for (LocatedBlock block : in.getAllBlocks()) {
          byte[] got = new byte[(int) block.getBlockSize()];
          in.readFully(got);
          assertHolds(block.getStartOffset(), got.length, ByteBuffer.wrap(got));
          assertEquals(block.getBlock(), in.getCurrentBlock());
          assertEquals(lost.stream().anyMatch(b -> b.getBlock().equals(block.getBlock())), onRaidNode(in));
        }
        assertEquals(-1, in.read());
        assertEquals(WANT.length, in.getReadStatistics().getTotalBytesRead());
        assertEquals(WANT.length, statistics.getBytesRead() - before);
      }
    }

    @Test
    void positional() throws IOException {
      assertReadsFromManyThreads(0);
    }

    @Test
    void byteBuffers() throws IOException {
      for (ByteBuffer buffer : List.of(ByteBuffer.allocate(WANT.length + 7).position(7).slice(),
          ByteBuffer.allocateDirect(WANT.length))) {
        try (FileSystem fs = connect(); FSDataInputStream in = fs.open(FILE)) {
          assertTrue(in.hasCapability("in:readbytebuffer") && in.hasCapability("in:preadbytebuffer"));
          in.readFully(5, buffer.limit(WANT.length - 5));
          assertHolds(5, WANT.length - 5, buffer.flip());
          for (buffer.clear(); buffer.hasRemaining(); ) {
            assertTrue(in.read(buffer) > 0);
          }
          assertHolds(0, WANT.length, buffer.flip());
        }
      }
    }

    @Test
    void seekUnbufferAndZeroCopy() throws Exception {
      try (FileSystem fs = connect(); FSDataInputStream in = fs.openFile(FILE).build().get()) {
        for (LocatedBlock block : lostBlocks(in)) {
          int start = (int) block.getStartOffset();
          for (int step : new int[] {9, 10, 5000, 300_000, 2}) {
            in.seek(start + step);
            assertEquals(WANT[start + step], in.readByte());
          }
          in.unbuffer();
          ByteBuffer got = in.read(new ElasticByteBufferPool(), 4096, EnumSet.of(ReadOption.SKIP_CHECKSUMS));
          assertHolds(start + 3, 4096, got);
          in.releaseBuffer(got);
        }
      }
    }

    @Test
    void pathHandle() throws IOException {
      try (FileSystem fs = connect();
          FSDataInputStream in = fs.open(fs.getPathHandle(fs.getFileStatus(FILE), HandleOpt.reference()))) {
        assertArrayEquals(WANT, in.readAllBytes());
      }
    }

    @Test
    void fileContext() throws Exception {
      Configuration conf = new Configuration();
      conf.setInt("dfs.client.max.block.acquire.failures", 0);
      FileContext context = FileContext.getFileContext(conf);
      assertEquals(FileSystem.getDefaultUri(conf), context.getDefaultFileSystem().getUri());
      try (FSDataInputStream in = context.open(FILE); FSDataInputStream built = context.openFile(FILE).build().get()) {
        assertArrayEquals(WANT, in.readAllBytes());
        built.seek(lostBlocks(built).get(0).getStartOffset());
        assertEquals(WANT[(int) built.getPos()], built.readByte());
        assertTrue(onRaidNode(built));
      }
      assertTrue(context.getDefaultFileSystem().getStatistics().getBytesRead() > WANT.length);
    }

    @Test
    void fileContextLosesNothingOfHdfs() {
      List<String> lost = new ArrayList<>();
      for (Method method : AbstractFileSystem.class.getMethods()) {
        if (declarer(Hdfs.class, method) == Hdfs.class && declarer(RaidHdfs.class, method) == AbstractFileSystem.class) {
          lost.add(method.getName());
        }
      }
      assertEquals(List.of(), lost);
    }

    static Class<?> declarer(Class<?> type, Method method) {
      return assertDoesNotThrow(() -> type.getMethod(method.getName(), method.getParameterTypes())).getDeclaringClass();
    }
  }

  @Timeout(120)
  static class RackStopped {
    @Test
    void hedged() throws IOException {
      assertReadsFromManyThreads(4);
    }

    @Test
    void vectored() throws Exception {
      try (FileSystem fs = connect(); FSDataInputStream in = fs.open(FILE)) {
        List<FileRange> ranges = new ArrayList<>();
        for (LocatedBlock block : lostBlocks(in)) {
          ranges.add(FileRange.createFileRange(block.getStartOffset() + 1, 200_000));
        }
        in.readVectored(ranges, ByteBuffer::allocateDirect);
        for (FileRange range : ranges) {
          assertHolds(range.getOffset(), range.getLength(), range.getData().get());
        }
      }
    }

    @Test
    void silentNodesAreKnownWithoutConnecting() throws Exception {
      try (DistributedFileSystem fs = connect("dfs.namenode.stale.datanode.interval", "2000")) {
        for (; ; Thread.sleep(200)) {
          try (FSDataInputStream in = fs.open(FILE)) {
            String holder = lostBlocks(in).get(0).getLocations()[0].getDatanodeUuid();
            if (((RaidClient) fs.getClient()).suspects.contains(holder)) {
              return;
            }
          }
        }
      }
    }

    @Test
    void onlyThoseWhoMayRead() throws Exception {
      Path path = new Path("/data/private");
      try (FileSystem admin = connect(); FileSystem owner = connectAs("owner");
          FileSystem other = connectAs("other")) {
        admin.setOwner(path, "owner", null);
        admin.setPermission(path, new FsPermission("600"));
        assertThrows(AccessControlException.class, () -> other.open(path));
        try (FSDataInputStream in = owner.open(path)) {
          long lost = lostBlocks(in).get(0).getStartOffset();
          assertReadsAt(in, lost, 100);
          // The stream is past the NameNode now, so only the RaidNode can refuse.
          admin.setOwner(path, "other", null);
          assertThrows(BlockMissingException.class, () -> in.readFully(lost, new byte[1]));
        }
      }
    }

    @Test
    void replacedFile() throws IOException {
      Path path = new Path("/data/replaced");
      try (FileSystem fs = connect(); FSDataInputStream used = fs.open(path);
          FSDataInputStream unused = fs.open(path)) {
        long lost = lostBlocks(used).get(0).getStartOffset();
        assertReadsAt(used, lost, 100);
        assertTrue(fs.delete(path, false) && fs.rename(new Path("/data/replacement"), path));
        assertThrows(BlockMissingException.class, () -> used.readFully(lost, new byte[1]));
        assertThrows(BlockMissingException.class, () -> unused.readFully(lost, new byte[1]));
      }
    }

    @Test
    void stockWithoutRaidNodes() throws IOException {
      String perCluster = RaidNodes.URLS_KEY + "." + FileSystem.getDefaultUri(new Configuration()).getHost();
      for (String urls : List.of(",", System.getProperty("unreachable"))) {
        try (FileSystem fs = connect(perCluster, urls); FSDataInputStream in = fs.open(FILE)) {
          assertInstanceOf(DFSInputStream.class, in.getWrappedStream());
          assertThrows(BlockMissingException.class, in::readAllBytes);
        }
      }
    }

    @Test
    void withoutTheToken() throws IOException {
      for (String file : List.of(" ", "no-such-file", System.getProperty("content"))) {
        try (FileSystem fs = connect(RaidCredentials.TOKEN_FILE_KEY, file); FSDataInputStream in = fs.open(FILE)) {
          assertThrows(BlockMissingException.class, in::readAllBytes);
        }
      }
    }

    @Test
    void untrustedCertificate() throws IOException {
      try (FileSystem fs = connect("hadoop.ssl.client.conf", "none.xml"); FSDataInputStream in = fs.open(FILE)) {
        assertThrows(BlockMissingException.class, in::readAllBytes);
      }
    }
  }

  @Timeout(120)
  static class RackReturns {
    @Test
    void readsGoBackToHdfs() throws Exception {
      try (FileSystem fs = connect("hdfsraid.client.remember", "1s");
          FileSystem patient = connect("dfs.client.max.block.acquire.failures", "100",
              "dfs.client.retry.window.base", "100");
          FSDataInputStream raided = fs.open(FILE);
          FSDataInputStream single = patient.open(new Path("/single"))) {
        int lost = (int) lostBlocks(raided).get(0).getStartOffset();
        raided.seek(lost);
        assertEquals(WANT[lost], raided.readByte());
        assertTrue(onRaidNode(raided));

        // No RaidNode can help with this file, so the stock retries must ride out the restart.
        Runnable ridden = inBackground(() -> assertArrayEquals(Arrays.copyOf(WANT, 1000), single.readAllBytes()));
        while (((DFSInputStream) single.getWrappedStream()).failures == 0) {
          Thread.sleep(50);
        }
        URI.create(System.getProperty("restart")).toURL().openStream().close();
        ridden.run();

        for (; onRaidNode(raided); Thread.sleep(200)) {
          raided.seek(lost);
          assertEquals(WANT[lost], raided.readByte());
        }
      }
    }
  }

  interface Work {
    void run() throws IOException;
  }

  /** Starts the work, and returns what waits for it. */
  static Runnable inBackground(Work work) {
    FutureTask<Void> task = new FutureTask<>(() -> {
      work.run();
      return null;
    });
    new Thread(task).start();
    return () -> assertDoesNotThrow(() -> task.get());
  }
}
