package survey

import (
	"fmt"
	"testing"
)

func TestAPathListGivesBackWhatItTook(t *testing.T) {
	var list pathList
	nth := func(i int) string { return fmt.Sprintf("/\n/dir %d/\x00é%d\n", i/100, i) }
	const paths = 3*pathsPerChunk + 5
	for i := range paths {
		if got := list.add(nth(i)); int(got) != i {
			t.Fatalf("path %d got the number %d", i, got)
		}
	}
	for i := range paths {
		if got := list.get(uint32(i)); got != nth(i) {
			t.Fatalf("got %q, want %q", got, nth(i))
		}
	}
}
