import java.io.BufferedReader;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.net.URI;
import java.nio.file.Files;
import java.security.MessageDigest;
import java.util.HexFormat;
import java.util.concurrent.CompletableFuture;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FileContext;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;

/** Hadoop's clients with their default settings. It answers each line of words with one line. */
public final class Clients {
  private final Configuration conf = new Configuration();
  private final FileSystem fs = FileSystem.get(conf);
  private InputStream paused;
  private MessageDigest soFar;
  private volatile boolean looping;
  private CompletableFuture<String> loop;

  Clients() throws Exception {}

  public static void main(String[] args) throws Exception {
    Clients clients = new Clients();
    BufferedReader in = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = in.readLine()) != null; ) {
      try {
        System.out.println(clients.answer(line.split(" ")));
      } catch (Exception e) {
        System.out.println("failed: " + e.toString().replace('\n', ' '));
      }
    }
    System.exit(0);
  }

  private String answer(String[] words) throws Exception {
    Path path = new Path(words[1]);
    switch (words[0]) {
      case "read": return hash(fs.open(path), sha());
      case "context": return hash(FileContext.getFileContext(conf).open(path), sha());
      case "pread": return inPieces(path);
      case "checksum": return checksum(path, words[2], Long.parseLong(words[3]));
      case "web":
        try (FileSystem web = web(words[2])) {
          return hash(web.open(path), sha());
        }
      case "webChecksum":
        try (FileSystem web = web(words[2])) {
          return web.getFileChecksum(path).toString();
        }
      case "webAppend":
        try (FileSystem web = web(words[2]); OutputStream out = web.append(path)) {
          out.write('x');
        }
        return "" + fs.getFileStatus(path).getLen();
      case "putCRC32":
        try (FileSystem odd = with("dfs.checksum.type", "CRC32", "dfs.bytes-per-checksum", "1024", "dfs.blocksize", "8388608");
            OutputStream out = odd.create(path)) {
          return "" + Files.copy(java.nio.file.Path.of(words[2]), out);
        }
      case "begin":
        paused = fs.open(path);
        soFar = sha();
        soFar.update(paused.readNBytes(1000));
        return "begun";
      case "finish": return hash(paused, soFar);
      case "loop":
        looping = true;
        loop = CompletableFuture.supplyAsync(() -> readOnAndOn(words));
        return "looping";
      case "endLoop":
        looping = false;
        return loop.get();
      default: throw new IllegalArgumentException(words[0]);
    }
  }

  private static MessageDigest sha() throws Exception {
    return MessageDigest.getInstance("SHA-256");
  }

  private static String hash(InputStream stream, MessageDigest digest) throws Exception {
    try (stream) {
      return HexFormat.of().formatHex(digest.digest(stream.readAllBytes()));
    }
  }

  /** Reads from the end to the start, in pieces that begin and end within chunks. */
  private String inPieces(Path path) throws Exception {
    byte[] all = new byte[(int) fs.getFileStatus(path).getLen()];
    try (FSDataInputStream in = fs.open(path)) {
      for (int end = all.length; end > 0; end -= 300_001) {
        int start = Math.max(end - 300_001, 0);
        in.readFully(start, all, start, end - start);
      }
    }
    return HexFormat.of().formatHex(sha().digest(all));
  }

  private String checksum(Path path, String mode, long length) throws Exception {
    try (FileSystem own = with("dfs.checksum.combine.mode", mode)) {
      return own.getFileChecksum(path, length).toString();
    }
  }

  private FileSystem with(String... settings) throws Exception {
    Configuration own = new Configuration(conf);
    for (int i = 0; i < settings.length; i += 2) {
      own.set(settings[i], settings[i + 1]);
    }
    return FileSystem.newInstance(own);
  }

  /** Even with three replicas, a NameNode sends WebHDFS clients to stopped nodes until they ask it not to. */
  private FileSystem web(String address) throws Exception {
    Configuration own = new Configuration(conf);
    own.setBoolean("dfs.http.client.retry.policy.enabled", true);
    own.set("dfs.http.client.retry.policy.spec", "100,10");
    return FileSystem.newInstance(URI.create("webhdfs://" + address), own);
  }

  /** Takes paths, each with its hash. */
  private String readOnAndOn(String[] words) {
    try {
      int reads = 0;
      for (; looping; Thread.sleep(100)) {
        for (int i = 1; i < words.length; i += 2, reads++) {
          if (!hash(fs.open(new Path(words[i])), sha()).equals(words[i + 1])) {
            return "failed: wrong bytes in " + words[i];
          }
        }
      }
      return "" + reads;
    } catch (Exception e) {
      return "failed: " + e.toString().replace('\n', ' ');
    }
  }
}
