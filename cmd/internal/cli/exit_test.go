package cli

import (
	"fmt"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

func TestARouterIsABadConfig(t *testing.T) {
	if got := exitCode(nil, fmt.Errorf("connect to HDFS: %w", hdfs.ErrRouter)); got != BadUsage {
		t.Errorf("got exit code %d, want %d", got, BadUsage)
	}
}
