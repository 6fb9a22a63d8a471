package reader_test

import (
	"bytes"
	"io"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

func TestABlockIsDecodedFromNodesThatHaveJustComeBack(t *testing.T) {
	scenario(t, "all were away", func(r *rig) {
		stripe := r.small()[0]
		failures := new(reader.Failures)
		for _, b := range stripe {
			failures.SetAway(holder(b), true)
		}
		r.Must(r.Stop(holder(stripe[0])))
		b, err := reader.OpenBlock(r.t.Context(), survey.New(r.Cluster, "/raid", nil), r.File(name), stripe[0], failures)
		r.Must(err)
		stream := b.Range(0, b.Length)
		defer stream.Close()
		got, err := io.ReadAll(stream)
		if err != nil || !bytes.Equal(got, r.Files[name][:b.Length]) {
			r.t.Errorf("got %d bytes and %v, want the block", len(got), err)
		}
	})
}
