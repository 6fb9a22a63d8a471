import java.io.InputStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileContext;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.util.GenericOptionsParser;

/** Prints a file twice: through FileSystem, and through FileContext. It runs on any Hadoop. */
public class Cat {
  public static void main(String[] args) throws Exception {
    Configuration conf = new Configuration();
    Path path = new Path(new GenericOptionsParser(conf, args).getRemainingArgs()[0]);
    try (InputStream first = FileSystem.get(conf).open(path);
        InputStream second = FileContext.getFileContext(conf).open(path)) {
      first.transferTo(System.out);
      second.transferTo(System.out);
    }
    System.out.flush();
  }
}
