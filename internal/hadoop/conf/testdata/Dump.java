import com.google.gson.Gson;
import java.io.File;
import java.lang.invoke.*;
import java.net.URL;
import java.net.URLClassLoader;
import java.util.*;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.DFSUtil;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.server.namenode.NameNode;

/** Prints as JSON what Hadoop makes of each directory of configuration files. */
public class Dump {
  public static void main(String[] dirs) throws Throwable {
    HdfsConfiguration.init();
    Map<String, Object> read = new TreeMap<>();
    for (String dir : dirs) {
      read.put(dir, read(dir));
    }
    System.out.write(new Gson().toJson(Map.of("Renamed", renamed(), "Dirs", read)).getBytes("UTF-8"));
    System.out.flush();
  }

  // As in a daemon, the directory is on the class path.
  static Object read(String dir) throws Throwable {
    Configuration conf = new Configuration(false);
    conf.setClassLoader(new URLClassLoader(new URL[] {new File(dir).toURI().toURL()}, null));
    conf.addResource("core-site.xml");
    conf.addResource("hdfs-site.xml");
    Map<String, String> values = new TreeMap<>();
    for (Map.Entry<String, String> entry : conf) {
      if (!Configuration.isDeprecated(entry.getKey())) {
        values.put(entry.getKey(), conf.getTrimmed(entry.getKey()));
      }
    }
    List<Object> namenodes = new ArrayList<>();
    // Its public callers would look the hosts up.
    MethodHandle internal = MethodHandles.privateLookupIn(DFSUtil.class, MethodHandles.lookup())
        .findStatic(DFSUtil.class, "getInternalNameServices", MethodType.methodType(Collection.class, Configuration.class));
    for (String nameservice : ((Collection<?>) internal.invoke(conf)).toArray(new String[0])) {
      for (String id : conf.getTrimmedStrings("dfs.ha.namenodes." + nameservice, new String[] {null})) {
        Configuration own = new Configuration(conf);
        NameNode.initializeGenericKeys(own, nameservice, id);
        namenodes.add(List.of(nameservice, own.get("dfs.namenode.rpc-address"), own.get("dfs.namenode.kerberos.principal", "")));
      }
    }
    return Map.of("Values", values, "NameNodes", namenodes);
  }

  // Hadoop has no public list of these.
  static Map<String, String> renamed() throws Exception {
    Object context = ((java.util.concurrent.atomic.AtomicReference<?>) field(Configuration.class, null, "deprecationContext")).get();
    Map<String, String> names = new TreeMap<>();
    for (Map.Entry<?, ?> entry : ((Map<?, ?>) field(context.getClass(), context, "deprecatedKeyMap")).entrySet()) {
      names.put((String) entry.getKey(), String.join(",", (String[]) field(entry.getValue().getClass(), entry.getValue(), "newKeys")));
    }
    return names;
  }

  static Object field(Class<?> type, Object of, String name) throws Exception {
    java.lang.reflect.Field field = type.getDeclaredField(name);
    field.setAccessible(true);
    return field.get(of);
  }
}
