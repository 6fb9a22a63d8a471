package config

import (
	"errors"
	"strings"
	"testing"
	"time"
)

func TestAVolumeNeedsOnlyANameAndAPath(t *testing.T) {
	want := Volume{
		Name: "home", Path: "/volumes/home", CacheDir: "/var/cache/hdfsraid/home",
		CacheSize: 20 << 30, Idle: 5 * time.Minute, Fsync: FsyncCluster, Storage: "rs", PackSize: 256 << 20,
	}
	for _, text := range []string{"volumes: [{name: Home, path: /volumes/home/}]", "volumes:\n  home: {path: /volumes/home, storage: RS}"} {
		if got := mustParse(t, text).Volumes; len(got) != 1 || got[0] != want {
			t.Errorf("%q: got %+v", text, got)
		}
	}
	mustParse(t, "volumes: [{name: a, path: /a, storage: lt}, {name: b, path: /ab, storage: turbo, accept_weaker: true}]")
}

func TestMistakesInVolumes(t *testing.T) {
	for entries, want := range map[string]string{
		"{name: a}":                                                       "volumes[0].path: is missing",
		"{name: ../a, path: /a}":                                          "is not an id",
		"{name: a, path: /raid/a}":                                        "overlaps parity_root",
		"{name: a, path: /a, cache_dir: cache}":                           "not an absolute path",
		"{name: a, path: /a, storage: raptor}":                            "write lt, or use one of",
		"{name: a, path: /a, storage: turbo}":                             "accept_weaker",
		"{name: a, path: /a, snapshots: {daily: -1}}":                     "is negative",
		"{name: a, path: /a, cache_size: 1MiB}":                           "at least 8MiB",
		"{name: a, path: /a}, {name: A, path: /b}":                        "another volume",
		"{name: a, path: /a}, {name: b, path: /a/b}":                      "overlaps the path of volume a",
		"{name: a, path: /a, cache_dir: /var/cache}, {name: b, path: /b}": "f:1: volumes[1].cache_dir",
	} {
		_, err := Parse("f", []byte("volumes: ["+entries+"]"))
		if e, ok := errors.AsType[*Error](err); !ok || e.Next == "" || !strings.Contains(e.Error(), want) {
			t.Errorf("%s: got %v, want %s", entries, err, want)
		}
	}
}
