package web

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/serve/token"
)

type (
	nodeList struct {
		Nodes []api.Node `json:"nodes"`
	}
	catalogPage struct {
		Entries []catalog.Entry `json:"entries"`
	}
	proofAnswer struct {
		Proof string `json:"proof"`
	}
)

func (s *Server) overview(*http.Request) (any, error) {
	o, err := s.opts.Backend.Overview()
	return filled(o), err
}

func (s *Server) status(*http.Request) (any, error) {
	o, err := s.opts.Backend.Overview()
	return filled(o).Status, err
}

func (s *Server) members(*http.Request) (any, error) {
	o, err := s.opts.Backend.Overview()
	return filled(o).Group, err
}

func (s *Server) nodes(r *http.Request) (any, error) {
	if err := s.checkNameNode(); err != nil {
		return nil, err
	}
	nodes, err := s.opts.Backend.Nodes(r.Context())
	return nodeList{list(nodes)}, blameHDFS(err)
}

func (s *Server) file(r *http.Request) (any, error) {
	p, err := s.pathOf(r)
	if err != nil {
		return nil, err
	}
	if !s.lookups.TryAcquire(1) {
		return nil, refusef(http.StatusTooManyRequests, "%d files are being looked up already; try again in a moment", maxLookups)
	}
	defer s.lookups.Release(1)
	d, err := s.opts.Backend.Describe(r.Context(), p)
	return d, blameHDFS(err)
}

func (s *Server) catalog(r *http.Request) (any, error) {
	query := r.URL.Query()
	after, err := strconv.ParseUint(cmp.Or(query.Get("after"), "0"), 10, 64)
	if err != nil {
		return nil, refusef(http.StatusBadRequest, "after is %q; give the inode of the last entry that you have", query.Get("after"))
	}
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(maxEntries)))
	if err != nil || limit < 1 || limit > maxEntries {
		return nil, refusef(http.StatusBadRequest, "limit is %q; use 1 to %d", query.Get("limit"), maxEntries)
	}
	entries, err := s.opts.Backend.Entries(after, limit)
	page := catalogPage{make([]catalog.Entry, len(entries))}
	for i, e := range entries {
		e.Generations, e.Nodes, e.StripesByMargin = list(e.Generations), table(e.Nodes), table(e.StripesByMargin)
		page.Entries[i] = e
	}
	return page, err
}

func (s *Server) proof(r *http.Request) (any, error) {
	nonce := r.URL.Query().Get("nonce")
	if nonce == "" {
		return nil, refusef(http.StatusBadRequest, "give a nonce: some random text")
	}
	return proofAnswer{token.Proof(s.opts.Token, nonce, fmt.Sprint(r.Context().Value(http.LocalAddrContextKey)))}, nil
}

// filled keeps the promise that an empty list or table is never null.
func filled(o api.Overview) api.Overview {
	t, s := &o.Totals, &o.Status
	s.Health.FilesByVerdict, s.Health.Files, s.Health.Doubts = table(s.Health.FilesByVerdict), list(s.Health.Files), list(s.Health.Doubts)
	o.Jobs, o.Group.Members = list(o.Jobs), list(o.Group.Members)
	t.FilesByState, t.StripesByMargin, t.Unreached = table(t.FilesByState), table(t.StripesByMargin), list(t.Unreached)
	s.Paused, s.Results, s.Rounds = list(s.Paused), table(s.Results), table(s.Rounds)
	s.Repair.Active, s.Repair.Unrecoverable, s.Repair.Failures = list(s.Repair.Active), list(s.Repair.Unrecoverable), list(s.Repair.Failures)
	return o
}

func list[T any](s []T) []T {
	if s == nil {
		return []T{}
	}
	return s
}

func table[K comparable, V any](m map[K]V) map[K]V {
	if m == nil {
		return map[K]V{}
	}
	return m
}
