package model

import (
	"maps"
	"testing"
)

func FuzzXattrs(f *testing.F) {
	two := string(Xattrs("").With("user.c", "").With("user.a", "\x00b"))
	for _, name := range []string{"user.", "user.a", "user.b", "user.c", "user.d"} {
		f.Add(two, name, "value")
	}
	f.Add(two[:len(two)-1], "user.c", "")
	f.Fuzz(func(t *testing.T, stored, name, value string) {
		x := Xattrs(stored)
		want := maps.Collect(x.All())
		got, found := x.Get(name)
		if !x.Valid() || name == "" || len(name) > MaxXattrName {
			return
		}
		if old, had := want[name]; got != old || found != had {
			t.Fatalf("%q of %q is %q, %v", name, x, got, found)
		}
		want[name] = value
		if with := x.With(name, value); !maps.Equal(maps.Collect(with.All()), want) {
			t.Fatalf("%q with %q is %q", x, name, with)
		}
		delete(want, name)
		if without := x.Without(name); !without.Valid() || !maps.Equal(maps.Collect(without.All()), want) {
			t.Fatalf("%q without %q is %q", x, name, without)
		}
	})
}
