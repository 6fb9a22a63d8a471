package codes

import (
	"fmt"

	"github.com/klauspost/reedsolomon"
)

// A combiner multiplies blocks by a matrix, as the "parity" of a custom klauspost encoder.
type combiner struct {
	inputs, outputs int
	encoder         reedsolomon.Encoder // Nil if there is nothing to read or to write.
	shards          [][]byte
}

func newPlan(read Set, rows []vector) (Plan, error) {
	c := &combiner{inputs: read.Len(), outputs: len(rows)}
	c.shards = make([][]byte, c.inputs+c.outputs)
	if c.inputs > 0 {
		matrix := make([][]byte, len(rows))
		for i := range rows {
			for m := range read.All() {
				matrix[i] = append(matrix[i], rows[i].weights[m])
			}
		}
		var err error
		// Callers code stripes side by side, so more goroutines here would only contend.
		c.encoder, err = reedsolomon.New(c.inputs, c.outputs, reedsolomon.WithCustomMatrix(matrix),
			reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
		if err != nil {
			return Plan{}, fmt.Errorf("prepare a %d by %d matrix: %w", c.outputs, c.inputs, err)
		}
	}
	return Plan{Read: read, Combine: c.combine}, nil
}

func (c *combiner) combine(in, out [][]byte) error {
	if len(in) != c.inputs || len(out) != c.outputs {
		return fmt.Errorf("the plan turns %d blocks into %d, and got %d and %d", c.inputs, c.outputs, len(in), len(out))
	}
	copy(c.shards, in)
	copy(c.shards[c.inputs:], out)
	defer clear(c.shards) // The buffers are the caller's: do not keep them alive.
	for _, shard := range c.shards {
		if len(shard) != len(c.shards[0]) {
			return fmt.Errorf("blocks of %d and %d bytes cannot be combined: pad them to one length", len(c.shards[0]), len(shard))
		}
	}
	if c.encoder == nil || len(in[0]) == 0 {
		for _, block := range out {
			clear(block)
		}
		return nil
	}
	return c.encoder.Encode(c.shards)
}
