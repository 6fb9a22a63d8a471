package testcluster

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
)

// DistCp runs `hadoop distcp ARG...` as the superuser of a cluster without Kerberos. Its maps run
// in its own JVM.
func (c *Cluster) DistCp(ctx context.Context, arg ...string) error {
	_, jars, err := fetchJars(ctx, hadoopVersion(), "distcp.xml")
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(c.dir, "distcp")
	if err != nil {
		return err
	}
	options := []string{
		"-Dhadoop.tmp.dir=" + scratch, "-Dmapreduce.jobtracker.staging.root.dir=" + scratch,
		"-Dmapreduce.client.completion.pollinterval=100", "-Dmapreduce.client.progressmonitor.pollinterval=100",
	}
	return c.runTool(ctx, "org.apache.hadoop.tools.DistCp", []string{filepath.Join(jars, "*")}, append(options, arg...))
}

// DFSAdmin runs `hdfs dfsadmin ARG...` as the superuser of a cluster without Kerberos.
func (c *Cluster) DFSAdmin(ctx context.Context, arg ...string) error {
	return c.runTool(ctx, "org.apache.hadoop.hdfs.tools.DFSAdmin", nil, arg)
}

func (c *Cluster) runTool(ctx context.Context, class string, jars, arg []string) error {
	cmd := c.FsShell(ctx, jars, arg...)
	cmd.Args[slices.Index(cmd.Args, "org.apache.hadoop.fs.FsShell")] = class
	cmd.Env = append(cmd.Env, "HADOOP_USER_NAME="+c.Superuser())
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s %v: %w\n%s", class, arg, err, out)
	}
	return nil
}

// RunJava runs a Java source file with Hadoop's jars and no cluster, and returns what it printed.
func RunJava(t *testing.T, source string, arg ...string) []byte {
	t.Helper()
	if testing.Short() {
		t.Skip("needs Hadoop; run without -short")
	}
	_, jars, err := fetchJars(t.Context(), hadoopVersion(), "pom.xml")
	if err != nil {
		t.Fatal(err)
	}
	var log bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "java", append([]string{"-XX:TieredStopAtLevel=1", "-cp", filepath.Join(jars, "*"), source}, arg...)...)
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", source, err, &log)
	}
	return out
}
