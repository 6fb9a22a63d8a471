package testcluster

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// This file serves packages that run more daemons beside a cluster.

// BuildAddOn returns a cached directory. Its folder jars holds what java/pom.xml in files asks
// for, and its folder classes what javac made of the Java files there.
func BuildAddOn(ctx context.Context, files fs.FS) (string, error) {
	cache, _, err := fetchJars(ctx, hadoopVersion(), "pom.xml")
	if err != nil {
		return "", err
	}
	names, err := fs.Glob(files, "java/*")
	if err != nil {
		return "", err
	}
	h := sha256.New()
	for _, name := range names {
		content, err := fs.ReadFile(files, name)
		if err != nil {
			return "", err
		}
		h.Write(content)
	}
	target := filepath.Join(cache, "hadoop-"+hadoopVersion(), fmt.Sprintf("addon-%x", h.Sum(nil)[:6]))
	return target, makeOnce(ctx, cache, target, func(src, out string) error {
		if err := errors.Join(os.RemoveAll(src), os.CopyFS(filepath.Dir(src), files)); err != nil {
			return err
		}
		jars := filepath.Join(out, "jars")
		if err := runTool(ctx, "mvn", "-B", "-q", "-f", filepath.Join(src, "pom.xml"), "-Dhadoop.version="+hadoopVersion(),
			"-DoutputDirectory="+jars, "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"); err != nil {
			return err
		}
		java, err := filepath.Glob(filepath.Join(src, "*.java"))
		if err != nil || len(java) == 0 {
			return err
		}
		return runTool(ctx, "javac", append([]string{"-proc:none", "-cp", filepath.Join(jars, "*"), "-d", filepath.Join(out, "classes")}, java...)...)
	})
}

// IsKerberized says whether the cluster has a KDC.
func (c *Cluster) IsKerberized() bool { return c.opts.Kerberos }

// AddPrincipal adds a principal to the realm, and writes its keys to Keytab(name).
func (c *Cluster) AddPrincipal(ctx context.Context, name string) error {
	return errors.Join(c.runKerberos(ctx, "kadmin.local", "addprinc", "-randkey", name),
		c.runKerberos(ctx, "kadmin.local", "ktadd", "-k", c.Keytab(name), name))
}

// WriteSite writes a file of Hadoop settings, leaving out the empty ones.
func WriteSite(path string, conf map[string]string) error { return writeSite(path, conf) }

// Tail returns the last lines of a Java log, without its stack frames.
func Tail(path string) string { return tail(path) }
