package web

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"net/http"
	"syscall"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
)

// A Refusal is an answer other than 200.
type Refusal struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
	// A follower names the leader, if it knows of one.
	Leader    string `json:"leader,omitempty"`
	LeaderURL string `json:"leader_url,omitempty"`
}

func (r *Refusal) Error() string { return r.Message }

func refusef(status int, format string, args ...any) error {
	return &Refusal{Status: status, Message: fmt.Sprintf(format, args...)}
}

func refuse(w http.ResponseWriter, status int, message string) {
	writeJSON(w, status, Refusal{Message: message})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // It fails only if the peer has left.
}

// endpoint answers with what the function returns, as JSON.
func (s *Server) endpoint(answer func(*http.Request) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), backendTimeout)
		defer cancel()
		if body, err := answer(r.WithContext(ctx)); err != nil {
			s.fail(w, err)
		} else {
			writeJSON(w, http.StatusOK, body)
		}
	})
}

// fail is the one place where an error becomes a status code.
func (s *Server) fail(w http.ResponseWriter, err error) {
	r := &Refusal{Status: http.StatusInternalServerError, Message: err.Error()}
	switch {
	case errors.As(err, &r):
	case errors.Is(err, group.ErrNotLeader):
		r.Status, r.Message = http.StatusConflict, group.ErrNotLeader.Error()+", and knows of none; try again once most members are up"
		if o, err := s.opts.Backend.Overview(); err == nil && o.Group.Leader != "" && o.Group.Leader != o.Group.ID {
			r.Leader, r.LeaderURL = o.Group.Leader, api.LeaderURL(o.Group)
			r.Message = fmt.Sprintf("%v; ask %s, at %s", group.ErrNotLeader, r.Leader, r.LeaderURL)
		}
	case errors.Is(err, syscall.EISDIR):
		r.Status = http.StatusBadRequest
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, api.ErrNoMember):
		r.Status = http.StatusNotFound
	case errors.Is(err, rpc.ErrUnavailable):
		r.Status, r.Message = http.StatusServiceUnavailable, noNameNode+r.Message
	case errors.Is(err, api.ErrNotReady), errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		r.Status = http.StatusServiceUnavailable
	}
	if r.Status == http.StatusTooManyRequests {
		w.Header().Set("Retry-After", "1")
	}
	writeJSON(w, r.Status, r)
}

// readJSON refuses unknown fields: a caller who sends dry_run must not have it ignored.
func readJSON(r *http.Request, into any) error {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/json" {
		return refusef(http.StatusUnsupportedMediaType, "send the body with Content-Type: application/json")
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBodyBytes+1))
	if len(body) > maxBodyBytes {
		return refusef(http.StatusRequestEntityTooLarge, "the body is larger than %d MiB; send fewer paths at a time", maxBodyBytes>>20)
	}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\ufeff"))))
	decoder.DisallowUnknownFields()
	if err == nil {
		err = decoder.Decode(into)
	}
	if err == nil && decoder.More() {
		err = errors.New("there is more after the object")
	}
	if err != nil {
		return refusef(http.StatusBadRequest, "read the body: %v; %s/openapi.yaml describes it", err, prefix)
	}
	return nil
}
