package record

import (
	"bytes"
	"os"
	"reflect"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func sampleWithSnapshots() *model.Commit {
	return &model.Commit{
		Head: model.Head{Seq: 9, LastIno: 1<<32 + 5, LastSnapshot: 6},
		SnapshotChanges: model.SnapshotChanges{
			Forgotten: []model.SnapshotID{2},
			Taken:     []model.Snapshot{{ID: 6, Name: "daily-2027-01-02", Time: 18e17, LastIno: 1<<32 + 5}},
			Past:      []model.PastRow{{Table: 3, Key: "\x01\x00k", Until: 4, Value: "\x00v"}, {Key: "\x01\x02", Until: 4, Absent: true}},
		},
	}
}

func TestGoldenCommitWithSnapshots(t *testing.T) {
	const path = "testdata/commit-snapshots-v2"
	b := roundTrip(t, sampleWithSnapshots())
	if *update {
		if err := os.WriteFile(path, b, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	golden, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := Read(bytes.NewReader(golden)); err != nil || !reflect.DeepEqual(got, sampleWithSnapshots()) {
		t.Errorf("read %+v, %v", got, err)
	}
}
