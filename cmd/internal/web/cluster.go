package web

import (
	"context"
	"errors"
	"net/http"
	"path"
	"strings"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
)

const noNameNode = "the NameNode does not answer: "

// checkNameNode spares a caller the wait for a NameNode that is known not to answer.
func (s *Server) checkNameNode() error {
	if o, _ := s.opts.Backend.Overview(); o.Status.NameNodeError != "" { // An error is the catalog's.
		return refusef(http.StatusServiceUnavailable, "%s%s", noNameNode, o.Status.NameNodeError)
	}
	return nil
}

// blameHDFS is for work that waits on nothing else. The wait for several NameNodes can outlast backendTimeout.
func blameHDFS(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return refusef(http.StatusServiceUnavailable, "HDFS has not answered in %v; check the NameNode, and then the DataNodes", backendTimeout)
	}
	return err
}

// pathOf returns the path that a request asks about, if there is a NameNode to ask. It takes what
// raidshell does, and so refuses the URL of another cluster, whose path may well exist on this one.
func (s *Server) pathOf(r *http.Request) (string, error) {
	given := r.URL.Query().Get("path")
	p, err := cli.CleanPath(given)
	if err != nil {
		return "", refusef(http.StatusBadRequest, "%v", err)
	}
	if err := s.checkNameNode(); err != nil {
		return "", err
	}
	_, rest, _ := strings.Cut(given, "://")
	if host, _, _ := strings.Cut(rest, "/"); !path.IsAbs(given) && host != "" && !s.opts.Backend.GoesBy(host) {
		return "", refusef(http.StatusBadRequest, "the RaidNode's config does not call its cluster %q; if it is the same one, give only %s", host, p)
	}
	return p, nil
}
