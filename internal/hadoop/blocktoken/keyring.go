package blocktoken

import (
	"crypto/hmac"
	"errors"
	"fmt"
	"hash"
	"maps"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// The reasons for which a Keyring refuses. None quotes a token.
var (
	ErrUnknownKey = errors.New("the key is unknown or has expired")
	errExpired    = errors.New("the block token has expired")
	errForged     = errors.New("the block token's signature is wrong")
	errNotGranted = errors.New("the block token does not allow reading this block")
	errNoKeysYet  = errors.New("no NameNode has said yet whether there are block tokens")
)

// A Keyring checks tokens as a DataNode does, with the keys of every NameNode of one block pool. It
// refuses all until it has learnt from one. It is safe for concurrent use.
type Keyring struct {
	newHash func() hash.Hash

	mu              sync.Mutex
	keys            map[uint32]*pb.BlockKey
	learnt, enabled bool
}

// NewKeyring takes the value of AlgorithmSetting, which may be empty.
func NewKeyring(algorithm string) (*Keyring, error) {
	newHash, err := hashOf(algorithm)
	return &Keyring{newHash: newHash, keys: map[uint32]*pb.BlockKey{}}, err
}

// Format keeps the keys out of logs.
func (*Keyring) Format(f fmt.State, _ rune) { fmt.Fprint(f, "block keys") }

// Learn adds a NameNode's keys. Once one has had tokens they stay required, since during a rolling
// restart another may have none yet.
func (r *Keyring) Learn(keys *pb.BlockKeys) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.learnt, r.enabled = true, r.enabled || keys.GetEnabled()
	maps.DeleteFunc(r.keys, func(_ uint32, key *pb.BlockKey) bool { return hasExpired(key) })
	for _, key := range keys.GetAll() {
		if len(key.GetSecret()) > 0 {
			r.keys[key.GetId()] = key
		}
	}
}

func hasExpired(key *pb.BlockKey) bool {
	return time.UnixMilli(int64(key.GetExpiryMs())).Before(time.Now())
}

// Sign computes what a token's holder knows of its identifier, and a data key's of its nonce.
func (r *Keyring) Sign(keyID uint32, text []byte) ([]byte, error) {
	r.mu.Lock()
	key := r.keys[keyID]
	r.mu.Unlock()
	if key == nil || hasExpired(key) {
		return nil, ErrUnknownKey
	}
	mac := hmac.New(r.newHash, key.GetSecret())
	mac.Write(text)
	return mac.Sum(nil), nil
}

// Password returns the signature that belongs to a token's identifier, unless that has expired.
func (r *Keyring) Password(identifier []byte) ([]byte, error) {
	_, password, err := r.open(identifier)
	return password, err
}

func (r *Keyring) open(identifier []byte) (_ Grant, password []byte, _ error) {
	g, keyID, err := parseIdentifier(identifier)
	if err != nil {
		return g, nil, err
	}
	if g.Expiry.Before(time.Now()) {
		return g, nil, errExpired
	}
	password, err = r.Sign(keyID, identifier)
	return g, password, err
}

// MayRead fails unless the token allows reading the block, or the cluster has no tokens.
func (r *Keyring) MayRead(token []byte, pool string, block uint64) error {
	r.mu.Lock()
	learnt, enabled := r.learnt, r.enabled
	r.mu.Unlock()
	if !learnt {
		return errNoKeysYet
	} else if !enabled {
		return nil
	}
	var t pb.Token
	if len(token) > maxToken || proto.Unmarshal(token, &t) != nil {
		return errMalformed
	}
	g, password, err := r.open(t.GetIdentifier())
	switch {
	case err != nil:
		return err
	case !hmac.Equal(password, t.GetPassword()):
		return errForged
	case !g.Covers(Grant{Pool: pool, Block: block, Modes: Read}):
		return errNotGranted
	}
	return nil
}
