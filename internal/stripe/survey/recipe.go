package survey

import (
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
)

// Job describes the decoding of whole members. The caller may narrow its range.
func (r *Recipe) Job(want codes.Set, nodes *Nodes) engine.Job {
	job := engine.Job{Code: r.Code(), Zero: r.Zero, Want: want, Members: make([]engine.Member, len(r.Members))}
	for i := range (codes.Span(0, len(r.Members)) &^ r.Zero).All() {
		job.Members[i] = r.member(i)
		job.Members[i].Block.Replicas = nodes.Reachable(job.Members[i].Block)
		if want.Has(i) {
			job.To = max(job.To, job.Members[i].Length)
		}
	}
	return job
}

func (r *Recipe) member(i int) engine.Member {
	digest := &r.Manifest.Member(i).Digest
	return engine.Member{Block: r.Members[i].Block, Length: digest.Length, Digest: digest}
}

// TrailerOf returns what follows a member's coded bytes in its block: nothing, for data.
func (r *Recipe) TrailerOf(member int) []byte {
	if member < r.Manifest.Code.Data {
		return nil
	}
	return r.Trailer
}
