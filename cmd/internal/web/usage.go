package web

import (
	"context"
	"errors"
	"io/fs"
	"net/http"

	"github.com/hdfsraid/hdfsraid/internal/serve/slow"
	"github.com/hdfsraid/hdfsraid/internal/serve/webhdfs"
)

// usage has no time limit, since a walk takes as long as its tree is large. Hanging up ends it.
func (s *Server) usage(w http.ResponseWriter, r *http.Request) {
	p, pathErr := s.pathOf(r)
	depth, err := webhdfs.ParseDepth(r.URL.Query().Get("depth"))
	switch {
	case pathErr != nil:
		s.fail(w, pathErr)
		return
	case err != nil:
		s.fail(w, refusef(http.StatusBadRequest, "%v", err))
		return
	case !s.walks.TryAcquire(1):
		s.fail(w, refusef(http.StatusTooManyRequests, "%d trees are being added up already; try again later", maxWalks))
		return
	}
	defer s.walks.Release(1)
	begun, err := slow.Answer(r.Context(), w, func(ctx context.Context) (any, error) { return s.opts.Backend.Usage(ctx, p, depth) })
	switch {
	case err == nil:
	case begun:
		if r.Context().Err() == nil {
			s.opts.Log.Warn("a walk for usage ended early", "path", p, "error", err)
		}
		panic(http.ErrAbortHandler)
	case errors.Is(err, fs.ErrInvalid):
		s.fail(w, refusef(http.StatusBadRequest, "%v", err))
	default:
		s.fail(w, err)
	}
}
