package webhdfs

import (
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A response is an answer on its way to the client. Once it has begun, no refusal can take its place.
type response struct {
	w      http.ResponseWriter
	stall  time.Duration
	status int // Zero until it has begun.
}

func (r *response) ok(body any) error { return r.writeJSON(http.StatusOK, body) }

func (r *response) writeJSON(status int, body any) error {
	r.begin(status, "application/json")
	return json.NewEncoder(r).Encode(body)
}

func (r *response) begin(status int, contentType string) {
	r.status = status
	r.w.Header().Set("Content-Type", contentType)
	r.w.WriteHeader(status)
}

func (r *response) beginBytes(f store.File, length int64) {
	if r.status == 0 {
		r.w.Header().Set("Content-Length", strconv.FormatInt(length, 10))
		r.w.Header().Set(fileIDHeader, strconv.FormatUint(f.Inode, 10))
		r.begin(http.StatusOK, "application/octet-stream")
	}
}

// Write replaces the HTTP server's limit on a whole answer by one on each write.
func (r *response) Write(p []byte) (int, error) {
	_ = http.NewResponseController(r.w).SetWriteDeadline(time.Now().Add(r.stall)) // If it fails, so does the write.
	return r.w.Write(p)
}
