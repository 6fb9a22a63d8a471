package testcluster

import (
	"path/filepath"
	"testing"
)

// StartRouter runs a federation's Router on a port of loopback until the test ends. Its default
// nameservice is this cluster, which must have neither HA nor Kerberos. It returns once the Router
// listens, which is some seconds before that leaves its safe mode.
func (c *Cluster) StartRouter(t testing.TB, port int) {
	t.Helper()
	dir := t.TempDir()
	router := &server{name: "Router", log: filepath.Join(dir, "router.log"), port: port}
	t.Cleanup(func() {
		router.stop()
		if t.Failed() {
			t.Logf("end of the Router's log:\n%s", tail(router.log))
		}
	})
	// Not every release of the Router can be had from Maven.
	_, jars, err := fetchJars(t.Context(), defaultHadoopVersion, "router-pom.xml")
	if err != nil {
		t.Fatal(err)
	}
	site := map[string]string{
		"dfs.nameservices":               "main",
		"dfs.namenode.rpc-address.main":  c.NameNode(),
		"dfs.namenode.http-address.main": c.WebAddress(),
	}
	for key, value := range map[string]string{
		"rpc-address":                  router.addr(),
		"admin.enable":                 "false",
		"http.enable":                  "false",
		"default.nameserviceId":        "main",
		"monitor.namenode":             "main",
		"monitor.localnamenode.enable": "false",
		"store.driver.class":           "org.apache.hadoop.hdfs.server.federation.store.driver.impl.StateStoreFileImpl",
		"store.driver.file.directory":  filepath.Join(dir, "state"),
		"store.connection.test":        "500",
		"heartbeat.interval":           "500",
		"cache.ttl":                    "500ms",
		"safemode.extension":           "2s",
		"safemode.expiration":          "10m",
		"safemode.checkperiod":         "200ms",
	} {
		site["dfs.federation.router."+key] = value
	}
	err = writeSite(filepath.Join(dir, "hdfs-rbf-site.xml"), site)
	if err == nil {
		err = router.startJava(dir, jars, "org.apache.hadoop.hdfs.server.federation.router.DFSRouter")
	}
	if err == nil {
		err = router.await(t.Context())
	}
	if err != nil {
		t.Fatalf("start a Router: %v", err)
	}
}
