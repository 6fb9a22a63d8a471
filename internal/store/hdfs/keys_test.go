package hdfs

import (
	"errors"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/kms"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

func TestKeyProvider(t *testing.T) {
	type settings = map[string]string
	theirs := settings{kms.ProviderSetting: "theirs"}
	for want, s := range map[string]store.Settings{
		"theirs": {Server: theirs, Files: settings{kms.ProviderSetting: "ours"}},
		"ours":   {Files: settings{kms.ProviderSetting: "ours"}},
		"":       {Server: theirs, Files: settings{"dfs.client.ignore.namenode.default.kms.uri": "TRUE"}},
	} {
		if got, err := keyProvider(s); got != want || errors.Is(err, errors.ErrUnsupported) != (want == "") {
			t.Errorf("got %q and %v, want %q", got, err, want)
		}
	}
}
