package codes

import (
	"bytes"
	"fmt"
)

// newXOR builds the code whose one parity block is the XOR of the data. Alone it survives one
// loss, so every member is stored twice.
func newXOR(spec Spec) (Code, error) {
	if spec.Parity != 1 {
		return nil, fmt.Errorf("xor has 1 parity block, not %d; use rs for more", spec.Parity)
	}
	c := newMatrixCode(spec, [][]byte{bytes.Repeat([]byte{1}, spec.Data)}, 1)
	c.shape.Replication = 2
	return c, nil
}
