package codes

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/klauspost/reedsolomon"
)

// BenchmarkEncodeRS reports our speed as a multiple of bare klauspost's, each on one goroutine.
// The two take turns on the same buffers, so that noise and caches treat them alike.
func BenchmarkEncodeRS(b *testing.B) {
	for _, size := range []int{64 << 10, 1 << 20} {
		b.Run(fmt.Sprintf("%dKiB", size>>10), func(b *testing.B) {
			c := builtin(b, "rs")
			stripe := randomStripe(b, c, 0, size)
			plan, err := c.Plan(Request{Want: c.Shape().ParitySet()})
			if err != nil {
				b.Fatal(err)
			}
			bare, err := reedsolomon.New(10, 4, reedsolomon.WithMaxGoroutines(1))
			if err != nil {
				b.Fatal(err)
			}
			var ours, theirs time.Duration
			b.ReportAllocs()
			for b.Loop() {
				ours += timed(b, func() error { return plan.Combine(stripe[:10], stripe[10:]) })
				theirs += timed(b, func() error { return bare.Encode(stripe) })
			}
			b.ReportMetric(float64(b.N)*float64(10*size)/1e6/ours.Seconds(), "MB/s")
			b.ReportMetric(theirs.Seconds()/ours.Seconds(), "x-klauspost")
		})
	}
}

func timed(b *testing.B, work func() error) time.Duration {
	start := time.Now()
	if err := work(); err != nil {
		b.Fatal(err)
	}
	return time.Since(start)
}

// BenchmarkQuestions measures what placement, fsck and repair ask about each stripe.
func BenchmarkQuestions(b *testing.B) {
	for _, id := range BuiltinIDs() {
		c := builtin(b, id)
		b.Run(id+"/Recoverable", func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				nodes := Set(i % 1024)
				c.Recoverable(nodes|nodes<<10, 0)
			}
		})
		b.Run(id+"/Margin", func(b *testing.B) {
			replicas := slices.Repeat([]int{c.Shape().Replication}, c.Shape().Members())
			replicas[3] = 0
			b.ReportAllocs()
			for b.Loop() {
				Margin(c, 0, replicas)
			}
		})
		b.Run(id+"/Plan", func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := c.Plan(Request{Want: SetOf(3)}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
