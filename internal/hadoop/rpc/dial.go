package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

const (
	preamble      = "hrpc\x09\x00\x00" // Version 9, the default service class, no SASL.
	saslPreamble  = "hrpc\x09\x00\xdf"
	contextCallID = -3
)

// dial returns a connection that is ready for calls. All of authentication happens here.
func dial(ctx context.Context, address string, opts Options, clientID []byte) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, opts.Timeout)
	defer cancel()
	if opts.Dial == nil {
		opts.Dial = (&net.Dialer{LocalAddr: opts.From}).DialContext
	}
	connecting, connected := context.WithTimeout(ctx, wait.ConnectLimit(opts.Timeout))
	socket, err := opts.Dial(connecting, "tcp", address)
	connected()
	if err != nil {
		return nil, err
	}
	keep := context.AfterFunc(ctx, func() { socket.Close() })
	ready, err := introduce(ctx, socket, address, opts, clientID)
	if !keep() || err != nil && ctx.Err() != nil {
		err = fmt.Errorf("logging in did not end in %v", opts.Timeout)
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	return ready, nil
}

func introduce(ctx context.Context, socket net.Conn, address string, opts Options, clientID []byte) (net.Conn, error) {
	opening, user := preamble, &pb.User{Name: &opts.User}
	if s := opts.Security; s.enabled() {
		if _, err := socket.Write([]byte(saslPreamble)); err != nil {
			return nil, err
		}
		l, simple, err := handshake{s, socket, address}.run(ctx)
		if err != nil {
			return nil, judge(err)
		}
		if l != nil {
			socket = &wrappedConn{Conn: socket, layer: l}
		}
		opening = ""
		if s.ActFor != "" {
			user.Name = &s.ActFor
		} else if !simple {
			user = nil
		}
	}
	introduction, err := appendDelimited(nil, &pb.ConnectionContext{User: user, Protocol: &opts.Protocol.Name})
	if err != nil {
		return nil, err
	}
	frame, err := call{id: contextCallID, retries: -1, body: introduction}.frame(clientID)
	if err == nil {
		_, err = socket.Write(append([]byte(opening), frame...))
	}
	return socket, err
}

// judge marks the failures of a handshake that trying again would not mend.
func judge(err error) error {
	remote, thrown := errors.AsType[*RemoteError](err)
	if thrown && remote.temporary() || errors.Is(err, errDropped) || errors.Is(err, errMalformed) || errors.Is(err, auth.ErrNoKDC) {
		return err
	}
	return refusal{err}
}

func send(socket net.Conn, frame []byte, timeout time.Duration) error {
	if err := socket.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	_, err := socket.Write(frame)
	return err
}
