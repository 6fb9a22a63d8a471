package hdfs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/digest"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// tokenLife is for tokens that are used at once. It only has to outlast the skew of clocks.
	tokenLife = time.Hour
	// askAgainAfter is how long we go by an answer of no: no tokens, no encryption, no keys for us.
	askAgainAfter = time.Minute
	// permitKeyAge bounds the age of the key behind a permit, whose holder cannot get another.
	permitKeyAge = 10 * time.Second

	// A write in place is confirmed by asking for the replica's checksum.
	writeModes = blocktoken.Write | blocktoken.Read
	// The target of a move shows our token to the source. A silent target is asked for a checksum.
	moveModes = blocktoken.Replace | blocktoken.Copy | blocktoken.Read
)

// transferProtection reads what connections to DataNodes must have. Like them, it ignores
// dfs.data.transfer.protection on a cluster without Kerberos.
func transferProtection(conf map[string]string, kerberos bool) (p transfer.Protection, err error) {
	if kerberos {
		p.Optional = strings.EqualFold(strings.TrimSpace(conf["ipc.client.fallback-to-simple-auth-allowed"]), "true")
		p.Levels, err = digest.ParseProtection(conf["dfs.data.transfer.protection"])
		if err != nil {
			return p, fmt.Errorf("dfs.data.transfer.protection: %w", err)
		}
	}
	if strings.TrimSpace(conf["dfs.encrypt.data.transfer.cipher.suites"]) != "" {
		const setting = "dfs.encrypt.data.transfer.cipher.key.bitlength"
		p.AESBits, err = strconv.Atoi(cmp.Or(strings.TrimSpace(conf[setting]), "128"))
		if err != nil || p.AESBits <= 0 {
			return p, fmt.Errorf("%s is %q; use 128, 192 or 256", setting, conf[setting])
		}
	}
	return p, nil
}

type caller func(ctx context.Context, method string, request, reply proto.Message) error

// A gate gets one user's operations past DataNodes, with block tokens and data encryption keys.
type gate struct {
	user        string
	mustEncrypt bool
	blockKey    *cached[blockKey]
	dataKey     *cached[*pb.DataKey] // Nil if the cluster does not encrypt.
}

// A blockKey has neither mint nor denied if the cluster has no tokens.
type blockKey struct {
	mint   blocktoken.Minter
	life   time.Duration // Of the cluster's own tokens.
	denied error
}

func newGate(conf map[string]string, user string, client, balancer caller) *gate {
	return &gate{
		user: user, mustEncrypt: strings.EqualFold(strings.TrimSpace(conf["dfs.encrypt.data.transfer"]), "true"),
		blockKey: newCached(func(ctx context.Context) (blockKey, time.Duration, error) {
			key, keep, err := fetchBlockKey(ctx, balancer, conf[blocktoken.AlgorithmSetting])
			return key, keep, describe(err, "get the keys for block tokens")
		}),
		dataKey: newCached(func(ctx context.Context) (*pb.DataKey, time.Duration, error) {
			var reply pb.DataKeyReply
			if err := client(ctx, "getDataEncryptionKey", new(pb.Empty), &reply); err != nil || reply.Key == nil {
				return nil, askAgainAfter, describe(err, "get a data encryption key")
			}
			return reply.Key, max(time.Until(time.UnixMilli(int64(reply.Key.GetExpiryMs())))/2, time.Second), nil
		}),
	}
}

func fetchBlockKey(ctx context.Context, balancer caller, algorithm string) (blockKey, time.Duration, error) {
	var reply pb.BlockKeysReply
	err := balancer(ctx, "getBlockKeys", new(pb.Empty), &reply)
	keys := reply.GetKeys()
	_, answered := errors.AsType[*rpc.RemoteError](err) // A failed login is no reason to drop a key.
	switch {
	case answered && errors.Is(err, fs.ErrPermission):
		return blockKey{denied: fmt.Errorf("only the superuser can make a block token: %w", err)}, askAgainAfter, nil
	case err != nil || !keys.GetEnabled():
		return blockKey{}, askAgainAfter, err
	}
	mint, err := blocktoken.NewMinter(keys.GetCurrent(), algorithm)
	// A key stays good for a whole interval after it is replaced, so a quarter leaves room for failures.
	return blockKey{mint: mint, life: time.Duration(keys.GetTokenLifeMs()) * time.Millisecond},
		time.Duration(keys.GetUpdateIntervalMs()) * time.Millisecond / 4, err
}

// mint returns nil if the cluster has no tokens. It uses a key that was fetched after since.
func (g *gate) mint(ctx context.Context, b store.Block, modes blocktoken.Modes, life time.Duration, since time.Time) ([]byte, error) {
	key, err := g.blockKey.get(ctx, time.Time{})
	if err == nil && key.denied == nil { // A refusal is not worth hearing again.
		key, err = g.blockKey.get(ctx, since)
	}
	if err != nil || key.mint == nil {
		return nil, cmp.Or(err, key.denied)
	}
	return key.mint(blocktoken.Grant{User: g.user, Pool: b.Pool, Block: b.ID, Modes: modes, Expiry: time.Now().Add(min(life, key.life))})
}

// token prefers the block's own. If that is missing or looks expired, and we may not mint, it is
// still worth a try: the cluster may have no tokens, or our clock may be wrong.
func (g *gate) token(ctx context.Context, b store.Block, modes blocktoken.Modes) ([]byte, error) {
	want := blocktoken.Grant{Pool: b.Pool, Block: b.ID, Modes: modes, Expiry: time.Now()}
	own, err := blocktoken.Parse(b.Token)
	if err == nil && own.Covers(want) || bytes.Equal(b.Token, transfer.NoToken()) {
		return b.Token, nil
	}
	switch token, err := g.mint(ctx, b, modes, tokenLife, time.Time{}); {
	case errors.Is(err, fs.ErrPermission) && (len(b.Token) == 0 || own.Modes&modes == modes):
		return b.Token, nil
	case err == nil && token == nil:
		return transfer.NoToken(), nil
	default:
		return token, err
	}
}

// key returns the data encryption key to go with a token, or nil if none is needed.
func (g *gate) key(ctx context.Context, token []byte, since time.Time) (key *pb.DataKey, err error) {
	if !bytes.Equal(token, transfer.NoToken()) { // Without tokens there are no keys.
		key, err = g.dataKey.get(ctx, since)
	}
	if err == nil && key == nil && g.mustEncrypt {
		err = errors.New("dfs.encrypt.data.transfer is set here, but the NameNode has no key to encrypt with; " +
			"use the cluster's own hdfs-site.xml")
	}
	return key, err
}

// pass runs an operation on a block. If the node refuses the token or the key, it replaces that,
// once, and runs the operation again. A refusal that stands is fs.ErrPermission.
func (g *gate) pass(ctx context.Context, b store.Block, modes blocktoken.Modes, op func(transfer.Block) error) (err error) {
	wire := wireBlock(b)
	wire.Token, err = g.token(ctx, b, modes)
	if err != nil {
		return classified{err, fs.ErrPermission} // Whatever the cause, it says nothing of the replica.
	}
	var newToken bool
	var keySince time.Time
	for {
		wire.Key, err = g.key(ctx, wire.Token, keySince)
		if err != nil {
			return classified{err, fs.ErrPermission}
		}
		began := time.Now()
		switch err := op(wire); {
		case errors.Is(err, transfer.ErrKey) && keySince.IsZero():
			keySince = began
		case errors.Is(err, transfer.ErrToken) && !newToken:
			token, why := g.mint(ctx, b, modes, tokenLife, began)
			if why != nil {
				return fmt.Errorf("%w, and ours is missing, expired or unknown to it (%w)", err, why)
			} else if token == nil {
				return err
			}
			wire.Token, newToken = token, true
		case errors.Is(err, transfer.ErrToken):
			return fmt.Errorf("%w, and refused a new one; check its clock, and that %s is the same here as there",
				err, blocktoken.AlgorithmSetting)
		default:
			return err
		}
	}
}

// Permit mints a token that lets any user read this one block, or also add replicas of it. It
// goes in store.Block.Token, and lasts for life or as long as the cluster's own tokens do,
// whichever is less. It is nil if the cluster has no tokens. Only the superuser can mint.
func (d replicas) Permit(ctx context.Context, b store.Block, write bool, life time.Duration) ([]byte, error) {
	if life <= 0 {
		return nil, fmt.Errorf("make a token for %v: its life is %v, but must be positive", b, life)
	}
	modes := blocktoken.Read
	if write {
		modes = writeModes
	}
	token, err := d.gate.mint(ctx, b, modes, life, time.Now().Add(-permitKeyAge))
	return token, describe(err, "make a token for %v", b)
}
