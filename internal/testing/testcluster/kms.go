package testcluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
)

// KMS returns the key provider's URI, as kms://http@localhost:port/kms, or "" if there is none.
func (c *Cluster) KMS() string {
	if c.kms == nil {
		return ""
	}
	return fmt.Sprintf("kms://http@localhost:%d/kms", c.kms.port)
}

// KMSLog returns the path of the KMS's log, with its audit lines, which name user and operation.
func (c *Cluster) KMSLog() string { return filepath.Join(c.dir, "kms.log") }

// CreateZone makes an encryption zone that Alice owns, and its key if that is new. Only
// As(Alice) can then write and read its files.
func (c *Cluster) CreateZone(dir, key string) error {
	if err := c.do("createZone", args{"path": dir, "name": key}); err != nil {
		return err
	}
	return c.SetOwner(dir, Alice)
}

// startKMS does not wait, so that the KMS and HDFS start side by side.
func (c *Cluster) startKMS(ctx context.Context) error {
	// Not every release of the KMS can be had from Maven, and HDFS reaches it only over HTTP.
	_, jars, err := fetchJars(ctx, defaultHadoopVersion, "kms-pom.xml")
	if err != nil {
		return err
	}
	c.kms, err = newServer("KMS", c.KMSLog())
	if err != nil {
		return err
	}
	dir := filepath.Join(c.dir, "kms")
	site := map[string]string{
		"hadoop.kms.http.host":        "127.0.0.1",
		"hadoop.kms.http.port":        strconv.Itoa(c.kms.port),
		"hadoop.kms.key.provider.uri": "jceks://file@" + filepath.Join(dir, "keys.jceks"),
	}
	if c.opts.Kerberos {
		site["hadoop.kms.authentication.type"] = "kerberos"
		site["hadoop.kms.authentication.kerberos.principal"] = HTTP + "@" + Realm
		site["hadoop.kms.authentication.kerberos.keytab"] = c.Keytab(HTTP)
	}
	acls := map[string]string{
		"default.key.acl.MANAGEMENT":    "*",
		"default.key.acl.GENERATE_EEK":  "*",
		"default.key.acl.READ":          "*",
		"default.key.acl.DECRYPT_EEK":   Alice,
		"key.acl." + SharedKey + ".ALL": "*",
		"hadoop.kms.acl.GET":            Alice, // The key itself would do as well as DECRYPT_EEK.
	}
	if err := errors.Join(os.Mkdir(dir, 0o700), writeSite(filepath.Join(dir, "core-site.xml"), nil),
		writeSite(filepath.Join(dir, "kms-site.xml"), site), writeSite(filepath.Join(dir, "kms-acls.xml"), acls)); err != nil {
		return err
	}
	return c.kms.startJava(dir, jars, "-Djava.security.krb5.conf="+c.Krb5Conf(), "-Dkms.config.dir="+dir,
		"org.apache.hadoop.crypto.key.kms.server.KMSWebServer")
}

// SharedKey is the name of a key that anyone may use. Any other decrypts only for Alice.
const SharedKey = "volumes"
