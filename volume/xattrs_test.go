package volume

import (
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func TestXattrsSurviveKillsCheckpointsAndRecovery(t *testing.T) {
	scenario(t, "rs", "storage: rs", func(r *rig) {
		ctx, s := r.t.Context(), r.machine().open()
		inherited := fstest.ACL("u::6 u:11:6 g::0 m::4 o::0")
		r.Must(s.tree.SetXattr(ctx, model.Root, model.SetXattr{Name: model.DefaultACL, Value: inherited}))
		s.put("f", []byte("bytes"))
		f, err := s.tree.Lookup(model.Root, "f")
		r.Must(err)
		want := model.Xattrs("").With(model.AccessACL, inherited)
		for _, step := range []struct {
			name            string
			flush, condense bool
		}{{"a kill", false, false}, {"a commit", true, false}, {"a checkpoint", true, true}} {
			r.Must(s.tree.SetXattr(ctx, f.Ino, model.SetXattr{Name: "user." + step.name, Value: "\x00\xff"}))
			want = want.With("user."+step.name, "\x00\xff")
			if step.flush {
				s.flush()
			}
			if step.condense {
				r.Must(s.records.write(ctx, func() error { return s.records.condense(ctx, true) }))
			}
			s.kill()
			if step.flush {
				s, _ = r.machine().recover()
			} else {
				s = s.m.open()
			}
			if got, err := s.tree.Xattrs(f.Ino); err != nil || got != want {
				r.t.Fatalf("after %s the attributes are %q, %v; want %q", step.name, got, err, want)
			}
		}
		s.wantHealthy()
	})
}
