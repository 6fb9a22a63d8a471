package transfer

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"strings"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/digest"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

const (
	handshakeMagic = "\xde\xad\xbe\xef"
	saslURI        = "hdfs/0"
	maxHandshake   = 8 << 10
	suiteAES       = 2
	// A node on a lower port has proved that root started it, and takes no handshake by token.
	firstOpenPort = 1024
)

// Protection is the least that connections must have.
type Protection struct {
	Levels   []digest.QOP // In order of preference. With none, only a Block with a Key gets a handshake.
	AESBits  int          // If set, privacy takes AES with keys this long, and not the ciphers of SASL.
	Optional bool         // Levels do not apply to a Block without a token, as on a simple cluster.
}

// login returns nil if the node expects no handshake. Otherwise it also returns the error that
// stands for a refusal.
func (p Protection) login(b Block, port uint32) (login *digest.Client, refused error) {
	encode := base64.StdEncoding.EncodeToString
	if key := b.Key; key != nil {
		login = &digest.Client{
			Username: fmt.Sprintf("%d %s %s", int32(key.GetId()), key.GetPool(), encode(key.GetNonce())),
			Password: encode(key.GetSecret()), URI: saslURI, Accept: []digest.QOP{digest.Privacy},
		}
		if strings.EqualFold(key.GetCipher(), "rc4") {
			login.Cipher = "rc4"
		}
		return login, ErrKey
	}
	if len(p.Levels) == 0 || port < firstOpenPort || p.Optional && bytes.Equal(b.header().GetToken(), NoToken()) {
		return nil, nil
	}
	var token pb.Token
	_ = proto.Unmarshal(b.Token, &token) // The node refuses what is left of a bad one.
	return &digest.Client{
		Username: encode(token.GetIdentifier()), Password: encode(token.GetPassword()), URI: saslURI, Accept: p.Levels,
	}, ErrToken
}

// connect returns a connection that is ready for an operation.
func (c Client) connect(ctx context.Context, node *pb.NodeAddress, b Block) (net.Conn, error) {
	socket, err := c.dial(ctx, node, node.GetTransferPort())
	login, refused := c.Protection.login(b, node.GetTransferPort())
	if err != nil || login == nil {
		return socket, err
	}
	link := c.watch(ctx, socket)
	defer link.unwatch()
	secured, err := c.Protection.handshake(link, login, refused)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		// Not wrapped, because callers take a hang-up for the node's word on a replica.
		err = errors.New("the node hung up; check that dfs.data.transfer.protection is the same here as there")
	}
	if err != nil {
		socket.Close()
		if _, network := errors.AsType[net.Error](err); !network && ctx.Err() == nil {
			err = fmt.Errorf("%w: %w", fs.ErrPermission, err) // So that nobody calls the block lost.
		}
		return nil, fmt.Errorf("SASL handshake: %w", err)
	}
	return secured, nil
}

func (p Protection) handshake(link *conn, login *digest.Client, refused error) (net.Conn, error) {
	challenge, err := exchange(link, handshakeMagic, &pb.TransferHandshake{Payload: []byte{}})
	if err != nil {
		return nil, err
	}
	if challenge.GetStatus() != 0 {
		return nil, fmt.Errorf("the node answered %.200q", challenge.GetMessage())
	}
	response := new(pb.TransferHandshake)
	response.Payload, err = login.Respond(challenge.GetPayload())
	if err != nil {
		return nil, fmt.Errorf("%w; compare dfs.data.transfer.protection here and on the node", err)
	}
	private := login.QOP() == digest.Privacy
	if private {
		response.Ciphers = []*pb.TransferCipher{{Suite: new(uint32(suiteAES))}}
	}
	final, err := exchange(link, "", response)
	if err != nil {
		return nil, err
	}
	if final.GetStatus() != 0 {
		return nil, refused // The node's words may quote the token.
	}
	layer, err := login.Verify(final.GetPayload())
	switch {
	case err != nil:
		return nil, err
	case link.in.Buffered() > 0:
		return nil, fmt.Errorf("%w: it spoke out of turn", errMalformed)
	case private && len(final.GetCiphers()) > 0:
		return newAESConn(link.socket, layer, final.GetCiphers()[0], p.AESBits)
	case private && p.AESBits > 0:
		return nil, fmt.Errorf("%w: the node does not offer AES; set dfs.encrypt.data.transfer.cipher.suites there too", digest.ErrProtection)
	case layer != nil:
		return &wrappedConn{halfCloser: halfCloser{link.socket}, layer: layer}, nil
	}
	return link.socket, nil
}

func exchange(link *conn, prefix string, message *pb.TransferHandshake) (*pb.TransferHandshake, error) {
	message.Status = new(uint32(0))
	frame := bytes.NewBufferString(prefix)
	if _, err := protodelim.MarshalTo(frame, message); err != nil {
		return nil, err
	}
	if err := link.send(&net.Buffers{frame.Bytes()}); err != nil {
		return nil, err
	}
	return readHandshake(link.in)
}

func readHandshake(in *bufio.Reader) (*pb.TransferHandshake, error) {
	answer := new(pb.TransferHandshake)
	return answer, protodelim.UnmarshalOptions{MaxSize: maxHandshake}.UnmarshalFrom(in, answer)
}
