package transfer

import (
	"bufio"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/digest"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// The statuses of a handshake's messages.
const (
	handshakeOK uint32 = iota
	handshakeUnknownKey
	handshakeFailed
)

// secure has the client prove that it holds a token or a data key, if the cluster's DataNodes would.
func (v *visit) secure() error {
	login := &digest.Server{Realm: "0", URI: saslURI, Offer: v.Protection.Levels, Password: v.tokenPassword}
	if v.terms.Encrypt {
		login.Offer, login.Cipher, login.Password = []digest.QOP{digest.Privacy}, v.Cipher, v.keyPassword
	}
	if len(login.Offer) == 0 {
		return nil
	}
	in := bufio.NewReaderSize(v.socket, 512)
	if magic, err := take(in, len(handshakeMagic)); err != nil || string(magic) != handshakeMagic {
		return errors.New("the client began none; give it the cluster's dfs.data.transfer.protection")
	}
	if _, err := readHandshake(in); err != nil {
		return err
	}
	if err := v.reply(&pb.TransferHandshake{Status: new(handshakeOK), Payload: login.Challenge()}); err != nil {
		return err
	}
	response, err := readHandshake(in)
	if err != nil {
		return err
	}
	proof, layer, err := login.Accept(response.GetPayload())
	if err != nil {
		return errors.Join(err, v.reply(v.refusal(err)))
	} else if in.Buffered() > 0 {
		return fmt.Errorf("%w: it spoke out of turn", errBadRequest)
	}
	final, secured := &pb.TransferHandshake{Status: new(handshakeOK), Payload: proof}, v.socket
	offersAES := func(c *pb.TransferCipher) bool { return c.GetSuite() == suiteAES }
	if login.QOP() == digest.Privacy && v.Protection.AESBits > 0 && slices.ContainsFunc(response.GetCiphers(), offersAES) {
		keys, conn := &pb.TransferCipher{Suite: new(uint32(suiteAES))}, &aesConn{halfCloser: halfCloser{v.socket}}
		var inErr, outErr error
		// The client unwraps the keys in this order.
		conn.in, keys.ToNodeKey, keys.ToNodeIv, inErr = newAESStream(layer, v.Protection.AESBits)
		conn.out, keys.FromNodeKey, keys.FromNodeIv, outErr = newAESStream(layer, v.Protection.AESBits)
		if err := errors.Join(inErr, outErr); err != nil {
			return err
		}
		final.Ciphers, secured = []*pb.TransferCipher{keys}, conn
	} else if layer != nil {
		secured = &wrappedConn{halfCloser: halfCloser{v.socket}, layer: layer, limit: maxRequest + digest.MaxWrapped}
	}
	err = v.reply(final)
	v.socket = secured
	return err
}

// refusal tells the client whether a new key or token would help.
func (v *visit) refusal(cause error) *pb.TransferHandshake {
	answer := &pb.TransferHandshake{Status: new(handshakeFailed), Message: new(cause.Error())}
	if !v.terms.Encrypt {
		answer.BadToken = new(!errors.Is(cause, digest.ErrProtection))
	} else if errors.Is(cause, blocktoken.ErrUnknownKey) {
		answer.Status = new(handshakeUnknownKey)
	}
	return answer
}

func newAESStream(layer *digest.Layer, bits int) (_ cipher.Stream, wrappedKey, iv []byte, _ error) {
	key, iv := make([]byte, bits/8), make([]byte, aes.BlockSize)
	rand.Read(key)
	rand.Read(iv)
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, nil, nil, err
	}
	return cipher.NewCTR(block, iv), layer.Wrap(nil, key), iv, nil
}

// tokenPassword takes a token's identifier for the name.
func (v *visit) tokenPassword(username string) (string, error) {
	identifier, err := base64.StdEncoding.DecodeString(username)
	if err != nil {
		return "", fmt.Errorf("%w: its name is no token", errBadRequest)
	}
	password, err := v.Keys.Password(identifier)
	return base64.StdEncoding.EncodeToString(password), err
}

// keyPassword takes a data key's id, pool and nonce for the name.
func (v *visit) keyPassword(username string) (string, error) {
	parts := strings.Split(username, " ")
	if len(parts) != 3 || parts[1] != v.terms.Pool {
		return "", fmt.Errorf("%w: its name is no data key of this block pool", errBadRequest)
	}
	id, idErr := strconv.ParseInt(parts[0], 10, 32)
	nonce, nonceErr := base64.StdEncoding.DecodeString(parts[2])
	if idErr != nil || nonceErr != nil {
		return "", fmt.Errorf("%w: its name is no data key", errBadRequest)
	}
	secret, err := v.Keys.Sign(uint32(id), nonce)
	return base64.StdEncoding.EncodeToString(secret), err
}
