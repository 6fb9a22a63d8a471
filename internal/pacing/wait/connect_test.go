package wait

import (
	"testing"
	"time"
)

func TestAHostThatIsCutOffIsGivenUpBeforeAStalledNode(t *testing.T) {
	for stall, want := range map[time.Duration]time.Duration{
		time.Second: time.Second, 10 * time.Second: 5 * time.Second, 20 * time.Second: 5 * time.Second, 2 * time.Minute: 30 * time.Second,
	} {
		if got := ConnectLimit(stall); got != want {
			t.Errorf("with a timeout of %v, connecting may take %v, want %v", stall, got, want)
		}
	}
}
