package hdfs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/digest"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A keyring plays a NameNode, and a DataNode that knows only the NameNode's newest key.
type keyring struct {
	id            uint32
	off, encrypts bool
	keysErr       error
	keyCalls      int
	dataKeyCalls  int
}

func (k *keyring) gate(conf map[string]string) *gate { return newGate(conf, "me", k.call, k.call) }

func (k *keyring) key() *pb.BlockKey {
	return &pb.BlockKey{Id: new(k.id), Secret: fmt.Append(nil, "secret", k.id)}
}

func (k *keyring) call(_ context.Context, _ string, _, reply proto.Message) error {
	time.Sleep(time.Millisecond)
	if reply, ok := reply.(*pb.BlockKeysReply); ok {
		k.keyCalls++
		reply.Keys = &pb.BlockKeys{Enabled: new(!k.off), Current: k.key(), UpdateIntervalMs: new(uint64(40 * 60_000)), TokenLifeMs: new(uint64(120 * 60_000))}
		return translate(k.keysErr)
	}
	k.dataKeyCalls++
	if k.encrypts {
		reply.(*pb.DataKeyReply).Key = &pb.DataKey{Id: new(k.id), ExpiryMs: new(uint64(time.Now().Add(time.Hour).UnixMilli()))}
	}
	return nil
}

func (k *keyring) sign(g blocktoken.Grant) []byte {
	mint, _ := blocktoken.NewMinter(k.key(), "")
	token, _ := mint(g)
	return token
}

func (k *keyring) block(modes blocktoken.Modes) store.Block {
	return store.Block{Pool: "p", ID: 1, Token: k.sign(blocktoken.Grant{Pool: "p", Block: 1, Modes: modes, Expiry: time.Now().Add(time.Hour)})}
}

// pass wants a token with exactly these modes.
func (k *keyring) pass(t *testing.T, g *gate, b store.Block, modes blocktoken.Modes) error {
	return g.pass(t.Context(), b, modes, func(b transfer.Block) error {
		time.Sleep(time.Millisecond)
		grant, _ := blocktoken.Parse(b.Token)
		switch {
		case k.encrypts && (b.Key == nil || b.Key.GetId() != k.id):
			return transfer.ErrKey
		case !k.off && (grant.Modes != modes || grant.Block != b.GetId() || time.Now().After(grant.Expiry) || !bytes.Equal(b.Token, k.sign(grant))):
			return transfer.ErrToken
		}
		return nil
	})
}

func (k *keyring) want(t *testing.T, err error, keyCalls, dataKeyCalls int) {
	t.Helper()
	if err != nil || k.keyCalls != keyCalls || k.dataKeyCalls != dataKeyCalls {
		t.Fatalf("got %v after %d and %d calls for keys, want success after %d and %d", err, k.keyCalls, k.dataKeyCalls, keyCalls, dataKeyCalls)
	}
}

func TestKeysAreFetchedOnlyWhenNeeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := &keyring{encrypts: true}
		g, b := k.gate(nil), k.block(blocktoken.Read)
		k.want(t, k.pass(t, g, b, blocktoken.Read), 0, 1)
		k.want(t, k.pass(t, g, k.block(writeModes), writeModes), 0, 1)
		k.want(t, k.pass(t, g, b, moveModes), 1, 1)
		k.want(t, k.pass(t, g, store.Block{ID: 2}, blocktoken.Read), 1, 1)
		time.Sleep(2 * time.Hour)
		k.want(t, k.pass(t, g, b, blocktoken.Read), 2, 2)

		k.id++
		errs := make([]error, 8)
		var wg sync.WaitGroup
		for i := range errs {
			wg.Go(func() { errs[i] = k.pass(t, g, b, writeModes) })
		}
		wg.Wait()
		k.want(t, errors.Join(errs...), 3, 3)

		k.keysErr = rpc.ErrUnavailable
		time.Sleep(11 * time.Minute)
		k.want(t, k.pass(t, g, b, moveModes), 4, 3)
		k.want(t, k.pass(t, g, b, moveModes), 4, 3)
	})
}

func TestARefusalIsRetriedOnce(t *testing.T) {
	for _, refusal := range []error{transfer.ErrToken, transfer.ErrKey} {
		k, tries := &keyring{encrypts: true}, 0
		err := k.gate(nil).pass(t.Context(), store.Block{}, moveModes, func(transfer.Block) error { tries++; return refusal })
		if !errors.Is(err, fs.ErrPermission) || tries != 2 {
			t.Errorf("got %v after %d tries", err, tries)
		}
	}
}

func TestAnOrdinaryUsersTokenExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := &keyring{keysErr: &rpc.RemoteError{Class: "AccessControlException"}}
		g, b := k.gate(nil), k.block(blocktoken.Read)
		k.want(t, k.pass(t, g, b, blocktoken.Read), 0, 1)
		time.Sleep(2 * time.Hour)
		for range 3 {
			if err := k.pass(t, g, b, blocktoken.Read); !errors.Is(err, fs.ErrPermission) || !strings.Contains(err.Error(), "expired") {
				t.Errorf("got %v", err)
			}
		}
		k.want(t, k.pass(t, g, k.block(blocktoken.Read), blocktoken.Read), 1, 2)
	})
}

func TestWithoutTokens(t *testing.T) {
	k := &keyring{off: true}
	c := replicas{&link{gate: k.gate(nil)}}
	k.want(t, k.pass(t, c.gate, store.Block{Token: transfer.NoToken()}, moveModes), 0, 0)
	k.want(t, k.pass(t, c.gate, store.Block{}, moveModes), 1, 0)
	if token, err := c.Permit(t.Context(), store.Block{}, true, time.Hour); token != nil || err != nil {
		t.Errorf("got a permit of %d bytes, %v", len(token), err)
	}
	if err := k.pass(t, k.gate(map[string]string{"dfs.encrypt.data.transfer": "TRUE"}), store.Block{}, moveModes); err == nil {
		t.Error("an operation went ahead unencrypted")
	}
}

func TestPermitsAreNarrow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, b := replicas{&link{gate: new(keyring).gate(nil)}}, store.Block{Pool: "p", ID: 9}
		for _, test := range []struct {
			write      bool
			modes      blocktoken.Modes
			life, want time.Duration
		}{{false, blocktoken.Read, time.Minute, time.Minute}, {true, writeModes, 9 * time.Hour, 2 * time.Hour}} {
			b.Token, _ = c.Permit(t.Context(), b, test.write, test.life)
			got, err := blocktoken.Parse(b.Token)
			if err != nil || got.Pool != "p" || got.Block != 9 || got.Modes != test.modes || time.Until(got.Expiry) != test.want {
				t.Errorf("%+v: got %+v, %v", test, got, err)
			}
		}
		if _, err := c.Permit(t.Context(), b, false, 0); err == nil {
			t.Error("a life of zero passed")
		}
		f := store.File{Blocks: []store.Block{b}}
		text := fmt.Sprintf("%v %+v %+v", f, f, wireBlock(b))
		if strings.Contains(text, fmt.Sprintf("%d", b.Token)) || strings.Contains(text, "TOKEN") {
			t.Errorf("the token is printed: %s", text)
		}
	})
}

func TestTransferProtection(t *testing.T) {
	const levels, suites, bits = "dfs.data.transfer.protection", "dfs.encrypt.data.transfer.cipher.suites", "dfs.encrypt.data.transfer.cipher.key.bitlength"
	conf := map[string]string{levels: " Privacy, integrity\n", suites: "AES/CTR/NoPadding"}
	if p, err := transferProtection(conf, true); err != nil || p.AESBits != 128 || !slices.Equal(p.Levels, []digest.QOP{digest.Privacy, digest.Integrity}) {
		t.Errorf("got %+v, %v", p, err)
	}
	if p, err := transferProtection(conf, false); err != nil || p.Levels != nil {
		t.Errorf("without Kerberos: got %+v, %v", p, err)
	}
	for _, key := range []string{levels, bits} {
		if _, err := transferProtection(map[string]string{suites: "AES/CTR/NoPadding", key: "much"}, true); err == nil || !strings.Contains(err.Error(), key) {
			t.Errorf("a bad %s: got %v", key, err)
		}
	}
}
