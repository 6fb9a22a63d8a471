package main

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/unixsocket"
	"github.com/hdfsraid/hdfsraid/volume"
)

// The socket lies in the cache_dir, which only the server's user may enter. It speaks gob, since
// JSON would alter file names that are not UTF-8.
const (
	socketName  = "control.sock"
	maxRequest  = 4 << 10
	acceptPause = 100 * time.Millisecond
)

var errNoServer = errors.New("no server is using the cache_dir")

func dialServer(dir string) (net.Conn, error) {
	conn, err := unixsocket.Dial(filepath.Join(dir, socketName))
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOTDIR):
		return nil, errNoServer
	case err != nil:
		return nil, fmt.Errorf("%w; run this as the user who owns %s", err, dir)
	}
	return conn, nil
}

func send(ctx context.Context, dir string, r request) (a answer, _ error) {
	conn, err := dialServer(dir)
	if err != nil {
		return a, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	err = gob.NewEncoder(conn).Encode(r)
	if err == nil {
		err = gob.NewDecoder(conn).Decode(&a)
	}
	switch {
	case ctx.Err() != nil:
		return a, context.Cause(ctx)
	case err != nil:
		return a, fmt.Errorf("the server stopped before it answered (%w); run the command again", err)
	case a.Error != "":
		return a, errors.New(a.Error)
	}
	return a, nil
}

// answerRequests listens until stop is called. The caller has the cache's lock.
func answerRequests(dir string, v *volume.Volume) (stop func(), _ error) {
	file := filepath.Join(dir, socketName)
	l, err := unixsocket.Listen(file)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for ctx.Err() == nil {
			if conn, err := l.Accept(); err == nil {
				running.Go(func() { answerOne(ctx, conn, v) })
			} else {
				_ = wait.For(ctx, acceptPause) // It may be out of descriptors.
			}
		}
	})
	return func() {
		cancel(errors.New("the server is stopping; run the command again"))
		l.Close()
		running.Wait()
		_ = os.Remove(file)
	}, nil
}

func answerOne(ctx context.Context, conn net.Conn, v *volume.Volume) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now().Add(time.Second)) })()
	var r request
	if gob.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&r) != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() { // The work ends when whoever asked for it hangs up.
		_, _ = conn.Read(make([]byte, 1))
		cancel()
	}()
	a, err := r.do(ctx, v)
	if err != nil {
		a = answer{Error: err.Error()}
	}
	_ = gob.NewEncoder(conn).Encode(a)
}
