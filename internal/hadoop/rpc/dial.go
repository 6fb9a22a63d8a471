package rpc

import (
	"context"
	"net"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

const (
	preamble      = "hrpc\x09\x00\x00" // Version 9, the default service class, no SASL.
	contextCallID = -3
)

// dial returns a connection that is ready for calls. All of authentication happens here.
func dial(ctx context.Context, address string, opts Options, clientID []byte) (net.Conn, error) {
	introduction, err := appendDelimited(nil, &pb.ConnectionContext{
		User:     &pb.User{Name: &opts.User},
		Protocol: &opts.Protocol.Name,
	})
	if err != nil {
		return nil, err
	}
	frame, err := call{id: contextCallID, retries: -1, body: introduction}.frame(clientID)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: opts.Timeout}
	socket, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	if err := send(socket, append([]byte(preamble), frame...), opts.Timeout); err != nil {
		socket.Close()
		return nil, err
	}
	return socket, nil
}

func send(socket net.Conn, frame []byte, timeout time.Duration) error {
	if err := socket.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	_, err := socket.Write(frame)
	return err
}
