import java.io.IOException;
import java.net.InetSocketAddress;
import java.net.Socket;
import org.apache.hadoop.conf.Configurable;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.net.StandardSocketFactory;

/** Makes a DataNode's connections come from its own address. The NameNode then lists it there too. */
public final class BoundSockets extends StandardSocketFactory implements Configurable {
  private static final String ADDRESS = "testcluster.source-address";

  private Configuration conf;

  static void use(Configuration conf, String address) {
    conf.set("hadoop.rpc.socket.factory.class.default", BoundSockets.class.getName());
    conf.set(ADDRESS, address);
  }

  @Override
  public void setConf(Configuration conf) {
    this.conf = conf;
  }

  @Override
  public Configuration getConf() {
    return conf;
  }

  @Override
  public Socket createSocket() throws IOException {
    Socket socket = super.createSocket();
    socket.bind(new InetSocketAddress(conf.get(ADDRESS), 0));
    return socket;
  }

  // Hadoop shares one RPC client among equal factories.
  @Override
  public boolean equals(Object other) {
    return other instanceof BoundSockets that && conf.get(ADDRESS).equals(that.conf.get(ADDRESS));
  }

  @Override
  public int hashCode() {
    return conf.get(ADDRESS).hashCode();
  }
}
