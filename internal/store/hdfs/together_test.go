package hdfs

import (
	"context"
	"errors"
	"io/fs"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

func TestARefusedBatchIsLeftToSingleCalls(t *testing.T) {
	for class, wantLater := range map[string]int{
		"IllegalArgumentException": 1, // There were more paths than dfs.batched.ls.limit, and will be again.
		"IOException":              2,
	} {
		gone := &rpc.RemoteError{Class: "FileNotFoundException", Message: "File for given inode path does not exist: /x"}
		var answers []error
		ns := &namespace{link: &link{
			site: site{Options: Options{MintTokens: true}}, gate: (&keyring{off: true}).gate(nil),
			namenode: &namenode{beforeCall: func(context.Context) error {
				if len(answers) == 0 {
					return errors.New("one call too many")
				}
				next := answers[0]
				answers = answers[1:]
				return next
			}},
		}}
		for _, calls := range []int{2, wantLater} {
			answers = []error{&rpc.RemoteError{Class: class}, gone}[2-calls:]
			q := store.InodesQuestion{Inodes: []uint64{20000, 20001}}
			_, err := ns.StatInode(store.AlsoStatting(t.Context(), &q), 20000)
			if !errors.Is(err, fs.ErrNotExist) || len(answers) > 0 || len(q.Found) > 0 {
				t.Errorf("%s: got %v and %v, want the single call's answer after %d calls", class, err, q.Found, calls)
			}
		}
	}
}
