package roll

import (
	"context"
	"errors"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// An unanswering cluster counts the reports that it is asked for.
type unanswering struct {
	store.Cluster
	asked int
}

func (c *unanswering) Nodes(context.Context) ([]store.Node, error) {
	c.asked++
	return nil, errors.New("timed out")
}

func TestGuessingStopsAtTheFirstFailure(t *testing.T) {
	cluster := new(unanswering)
	guess := guessSurvivors(t.Context(), survey.New(cluster, "/raid", nil).Reports)
	for range 3 {
		if node := guess(store.Block{Replicas: []store.Replica{{Node: "a"}}}); node != "" || cluster.asked != 1 {
			t.Fatalf("guessed %q, after asking for %d reports", node, cluster.asked)
		}
	}
}
