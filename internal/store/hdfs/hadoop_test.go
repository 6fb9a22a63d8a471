package hdfs_test

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"testing"

	stock "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/testing/storetest"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// TestHadoop shares one cluster among the conformance suite and the tests of what only HDFS has.
func TestHadoop(t *testing.T) {
	h := start(t, testcluster.Options{
		Racks: []int{4, 4}, Storages: []string{"DISK", "ARCHIVE"}, Conf: map[string]string{"dfs.datanode.block-pinning.enabled": "true"},
	})
	t.Run("Conformance", func(t *testing.T) { storetest.Run(t, h) })
	for _, test := range []struct {
		name string
		run  func(*testing.T, harness)
	}{
		{"Striped", testStriped},
		{"CallsToTheNameNode", testCallsToTheNameNode},
		{"StorageTypes", testStorageTypes},
		{"StorageTypeQuota", testStorageTypeQuota},
		{"CreateInOneRack", testCreateInOneRack},
		{"BlockExistsSparesWriters", testBlockExistsSparesWriters},
		{"SnapshotOfGrownFile", testSnapshotOfGrownFile},
		{"AbortedReplicaIsTakenAgain", testAbortedReplicaIsTakenAgain},
		{"LostChecksums", testLostChecksums},
		{"ReplicaMD5", testReplicaMD5},
		{"FailingNodes", testFailingNodes},
		{"SlowMove", testSlowMove},
		{"SourceRefuses", testSourceRefuses},
		{"Router", testRouter},
		{"OrdinaryUser", testOrdinaryUser},
		{"RepairInStartupSafeMode", testRepairInStartupSafeMode},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, h) })
	}
}

type hadoop = testcluster.Cluster

type harness struct {
	*hadoop
	ours *hdfs.Cluster
}

func start(t testing.TB, opts testcluster.Options) harness {
	h := harness{hadoop: testcluster.Start(t, opts)}
	h.ours = h.dial(t, hdfs.Options{User: h.Superuser()})
	return h
}

func (h harness) dial(t testing.TB, opts hdfs.Options) *hdfs.Cluster {
	opts.NameNodes = []string{h.NameNode()}
	c, err := hdfs.Dial(t.Context(), opts)
	check(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (h harness) Cluster() store.Cluster { return h.ours }

func (h harness) Put(path string, data []byte, replication int) error {
	return h.hadoop.Put(path, data, testcluster.PutOptions{BlockSize: storetest.BlockSize, Replication: replication})
}

// ReadFile returns what another Go client reads, if the Java client's hash agrees.
func (h harness) ReadFile(path string) ([]byte, error) {
	client, err := h.peer()
	if err != nil {
		return nil, err
	}
	defer client.Close()
	want, err := h.SHA256(path)
	if err != nil {
		return nil, err
	}
	data, err := client.ReadFile(path)
	if err == nil && fmt.Sprintf("%x", sha256.Sum256(data)) != want {
		err = errors.New("the Java and the Go client read different bytes")
	}
	return data, err
}

func (h harness) peer() (*stock.Client, error) {
	return stock.NewClient(stock.ClientOptions{Addresses: []string{h.NameNode()}, User: h.Superuser()})
}

func (h harness) CreateSnapshot(dir, name string) error {
	if err := h.AllowSnapshot(dir); err != nil {
		return err
	}
	return h.hadoop.CreateSnapshot(dir, name)
}

func (h harness) SetQuota(dir string, bytes int64) error {
	return h.SetSpaceQuota(dir, cmp.Or(bytes, -1))
}
func (h harness) Stop(node store.NodeID) error    { return h.hadoop.Stop(string(node)) }
func (h harness) Kill(node store.NodeID) error    { return h.hadoop.Kill(string(node)) }
func (h harness) Restart(node store.NodeID) error { return h.hadoop.Restart(string(node)) }

func (h harness) Upgrade(on bool) error { return h.SetRollingUpgrade(on) }

func (h harness) FlipBit(b store.Block, node store.NodeID, offset int64) error {
	return h.hadoop.FlipBit(string(node), int64(b.ID), offset)
}

func (h harness) Resize(b store.Block, node store.NodeID, length int64) error {
	return h.hadoop.Resize(string(node), int64(b.ID), length)
}

func (h harness) Vanish(b store.Block, node store.NodeID) error {
	return h.hadoop.Vanish(string(node), int64(b.ID))
}
