package plan

import (
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// chooseTerms takes the operator's choice of code first, then the policy's for the file's age. The
// policy is nil only when parity is renewed.
func chooseTerms(s *state, policy *config.Policy) Course {
	c := Course{original: s.original(), urgent: s.renew}
	m, chosen := s.Marker, s.Chosen && policy != nil
	keep := m != nil && m.Generation > 0 && !chosen &&
		(s.renew || m.Terms.Chosen && !s.ByHand || m.Active() && len(policy.Paths) == 0)
	auto := false
	if keep {
		c.Terms, c.Trial = keptTerms(m, *s.File), s.wasTrial || policy != nil && policy.Trial && !s.renew
		if !s.renew {
			c.Terms.AcceptWeaker = c.Terms.AcceptWeaker || policy.AcceptWeaker
			auto = s.Config.IsAuto(c.Terms.CodeID)
		}
	} else {
		p := policy.At(s.Now.Sub(s.File.Modified))
		c.Terms, c.Trial, auto = TermsOf(p, *s.File), p.Trial, p.Auto()
		c.Terms.Chosen = s.Chosen
	}
	if auto {
		c.Terms = shapeTerms(s, c.Terms, c.original)
	}
	c.code, c.Err = s.Code(c.Terms.LastCode())
	if c.Err != nil {
		return c
	}
	if !keep || !s.renew {
		// No stripe has less parity than the last.
		c.weaker = config.Policy{
			CodeID: c.Terms.CodeID, Code: c.code, Replication: c.Terms.Replication, ParityReplication: c.Terms.ParityReplication,
			AcceptWeaker: c.Terms.AcceptWeaker, Trial: c.Trial,
		}.Weaker(c.original)
	}
	c.code, c.Err = s.Code(c.Terms.Code)
	if c.Err != nil {
		return c
	}
	// Encode with the very code that a reader will build from the manifest.
	c.code, c.Err = s.Code(fitted(c.code, *s.File).Spec())
	if c.Err != nil {
		return c
	}
	// Which variant suits a file is no reason to encode it again.
	if s.Current != nil && !s.renew && fitted(s.Current.Code, *s.File).Spec().Equal(c.code.Spec()) {
		c.code = s.Current.Code
	}
	c.Terms.Code = c.code.Spec()
	return c
}

// keptTerms returns a marker's terms for a file that may have changed since. A last stripe's own code
// suits only as many blocks as it was picked for.
func keptTerms(m *parity.Marker, f store.File) parity.Terms {
	t := m.Terms
	if m.Bundle != 0 && m.Remainder == 0 {
		return alone(t, f)
	}
	if t.Last.Data > 0 && len(f.Blocks)%t.Code.Data != t.Last.Data {
		t.Last = codes.Spec{}
	}
	return t
}

// TermsOf returns what a policy asks for a file. For auto, the code is yet to be shaped.
func TermsOf(p config.Policy, f store.File) parity.Terms {
	return parity.Terms{
		CodeID: p.CodeID, Code: fitted(p.Code, f).Spec(), Replication: p.Replication, ParityReplication: p.ParityReplication,
		TolerateNode: p.TolerateNode, AcceptWeaker: p.AcceptWeaker,
	}
}

// PolicyByHand is the policy for a file that is to be raided whether or not one covers it.
func PolicyByHand(cfg *config.Config, path string, acceptWeaker bool) config.Policy {
	policy, ok := cfg.PolicyFor(path)
	if !ok {
		policy = cfg.DefaultPolicy()
	}
	policy.AcceptWeaker = policy.AcceptWeaker || acceptWeaker
	return policy
}

// fitted returns the variant of a code that suits a file's blocks.
func fitted(code codes.Code, f store.File) codes.Code {
	return codes.ForBlocks(code, f.LongestBlock())
}
