package digest

import (
	"crypto/cipher"
	"crypto/des"
	"crypto/hmac"
	"crypto/md5"
	"crypto/rc4"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"slices"
)

// MaxWrapped is the longest wrapped message that we ask for, and that we make. Hadoop's servers
// do not always keep to it, so Unwrap leaves limits to whoever reads the messages.
const MaxWrapped = 64 << 10

const (
	macSize     = 10
	trailerSize = 6 // The number 1 in two bytes, and a sequence number in four.
	maxOverhead = des.BlockSize + macSize + trailerSize

	toServer = "client-to-server"
	toClient = "server-to-client"
)

// ErrTampered means that a message was changed, lost or repeated on its way.
var ErrTampered = errors.New("a message failed its SASL integrity check")

// A Layer signs messages, and at the level Privacy encrypts them too. Wrap and Unwrap may run
// beside each other, but neither beside itself. After an error the connection must be closed.
type Layer struct {
	out, in direction
	maxbuf  int
}

type direction struct {
	mac    hash.Hash
	crypt  func(dst, src []byte) // Its state runs on from one message to the next.
	padded bool
	seq    uint32
	sum    [md5.Size]byte
}

func newLayer(session [md5.Size]byte, cipherName string, maxbuf int, out, in string) (*Layer, error) {
	l := &Layer{maxbuf: maxbuf}
	return l, errors.Join(
		l.out.init(session, out, cipherName, cipher.NewCBCEncrypter),
		l.in.init(session, in, cipherName, cipher.NewCBCDecrypter))
}

func (d *direction) init(session [md5.Size]byte, way, cipherName string, cbc func(cipher.Block, []byte) cipher.BlockMode) error {
	signing := md5.Sum(append(session[:], "Digest session key to "+way+" signing key magic constant"...))
	sealing := md5.Sum(append(session[:], "Digest H(A1) to "+way+" sealing key magic constant"...))
	d.mac = hmac.New(md5.New, signing[:])
	switch cipherName {
	case "rc4":
		stream, err := rc4.NewCipher(sealing[:])
		if err != nil {
			return err
		}
		d.crypt = stream.XORKeyStream
	case "3des":
		first, second := desKey(sealing[:7]), desKey(sealing[7:14])
		block, err := des.NewTripleDESCipher(slices.Concat(first, second, first))
		if err != nil {
			return err
		}
		d.crypt, d.padded = cbc(block, sealing[8:]).CryptBlocks, true
	}
	return nil
}

// desKey spreads 56 bits over eight bytes, whose lowest bits DES ignores.
func desKey(seven []byte) []byte {
	bits := binary.BigEndian.Uint64(append([]byte{0}, seven...))
	key := make([]byte, 8)
	for i := range key {
		key[i] = byte(bits>>(49-7*i)) << 1
	}
	return key
}

// sign returns the code of the next message, which is valid until the next call.
func (d *direction) sign(message []byte) []byte {
	d.mac.Reset()
	d.mac.Write(binary.BigEndian.AppendUint32(d.sum[:0], d.seq))
	d.mac.Write(message)
	return d.mac.Sum(d.sum[:0])[:macSize]
}

// Format keeps the keys out of logs.
func (*Layer) Format(f fmt.State, _ rune) { fmt.Fprint(f, "DIGEST-MD5 layer") }

// MaxMessage is the most that the other side takes in one call of Wrap.
func (l *Layer) MaxMessage() int { return l.maxbuf - maxOverhead }

// Wrap appends the protected form of a message to dst.
func (l *Layer) Wrap(dst, message []byte) []byte {
	d, start := &l.out, len(dst)
	dst = append(dst, message...)
	if d.padded {
		pad := des.BlockSize - (len(message)+macSize)%des.BlockSize
		for range pad {
			dst = append(dst, byte(pad))
		}
	}
	dst = append(dst, d.sign(message)...)
	if d.crypt != nil {
		d.crypt(dst[start:], dst[start:])
	}
	dst = binary.BigEndian.AppendUint32(append(dst, 0, 1), d.seq)
	d.seq++
	return dst
}

// Unwrap checks a message, and returns the part of wrapped that now holds its plain form.
func (l *Layer) Unwrap(wrapped []byte) ([]byte, error) {
	d := &l.in
	if len(wrapped) < macSize+trailerSize {
		return nil, ErrTampered
	}
	body, trailer := wrapped[:len(wrapped)-trailerSize], wrapped[len(wrapped)-trailerSize:]
	if d.padded && len(body)%des.BlockSize != 0 {
		return nil, ErrTampered
	}
	if d.crypt != nil {
		d.crypt(body, body)
	}
	message, mac := body[:len(body)-macSize], body[len(body)-macSize:]
	ok := binary.BigEndian.Uint16(trailer) == 1 && binary.BigEndian.Uint32(trailer[2:]) == d.seq
	if d.padded {
		// Bad padding takes the same way out as a bad code, so that the two cannot be told apart.
		pad := int(message[len(message)-1])
		if pad < 1 || pad > min(des.BlockSize, len(message)) {
			pad, ok = 0, false
		}
		message = message[:len(message)-pad]
	}
	if !hmac.Equal(mac, d.sign(message)) || !ok {
		return nil, ErrTampered
	}
	d.seq++
	return message, nil
}
