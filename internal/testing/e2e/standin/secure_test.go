package standin

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/digest"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// TestSecureStandIn has Kerberos with service authorization, two NameNodes, a key server, and block
// keys that roll every few seconds.
func TestSecureStandIn(t *testing.T) {
	rig.BinDir(t)
	private := testcluster.Protection{RPC: "privacy", Transfer: "privacy", AES: true}
	c := testcluster.Start(t, testcluster.Options{
		Racks: []int{2, 2, 2, 1}, Kerberos: true, KMS: true, HA: true, Protection: private,
		KeyUpdateInterval: 10 * time.Second, TokenLifetime: time.Minute, Conf: map[string]string{"hadoop.security.authorization": "true"},
	})
	login := fmt.Sprintf("keytab: %q, krb5_conf: %q", c.Keytab(c.Superuser()), c.Krb5Conf())
	s := newScene(t, c, login, fmt.Sprintf("keytab: %q", c.DaemonKeytab()))
	rig.Must(t, c.CreateZone("/data/zone", "key"))
	secret := rig.Put(t, c.As(testcluster.Alice), "/data/zone/file", 2*rig.SmallStripe-777)
	s.files = []rig.File{secret}
	s.putBundled(t)
	s.start(t)
	s.AwaitRaided(t, s.files...)
	rig.Shell(t, s.Config, 0, "pause", "repair")

	notADataNode := s.WriteConfig(t, login, fmt.Sprintf("stand_in: {listen: %q, keytab: %q}", s.address, c.Keytab(testcluster.Bob)))
	if out := rig.Shell(t, notADataNode, 1, "doctor").Stdout.String(); !strings.Contains(out, "dfs.datanode.kerberos.principal") {
		t.Errorf("doctor says:\n%s", out)
	}

	// Between them these have a block of the file in the zone, and a bundled one.
	away := slices.Compact([]string{s.holder(t, secret, 0), s.holder(t, s.files[1], 0)})
	rig.Must(t, c.Stop(away...))
	s.awaitOffers(t, 1, away...)
	s.wantStockReads(t)
	s.wantTokensChecked(t, transfer.Protection{Levels: []digest.QOP{digest.Privacy}})
	rig.Must(t, c.Failover())
	s.wantStockReads(t) // The standby had the offers already.
	rig.Must(t, c.Restart(away...))
	s.awaitOffers(t, 1)

	// This restarts the NameNodes, which forget the stand-in and make new keys.
	rig.Must(t, c.SetProtection(private))
	s.awaitListed(t, 1)
	s.AwaitRaided(t, s.files...) // They have replayed the guards' deletion, and must not want the replicas back.
	rig.Shell(t, s.Config, 0, "stand-in", "--node", strings.Join(away, ","), "--for", "1h")
	rig.Must(t, c.SetRollingUpgrade(true))
	rig.Must(t, c.Stop(away...))
	s.wantStockReads(t)
	rig.Must(t, c.SetRollingUpgrade(false))

	for _, p := range []testcluster.Protection{
		{}, {Transfer: "authentication"}, {Transfer: "integrity"}, {Transfer: "privacy"}, {Encrypt: true}, {Encrypt: true, AES: true},
	} {
		p.RPC = private.RPC
		if !t.Run(fmt.Sprintf("%+v", p), func(t *testing.T) {
			s.stop(t)
			rig.Must(t, c.SetProtection(p))
			s.start(t)
			s.awaitOffers(t, 1, away...)
			rig.Must(t, c.Stop(away...))
			rig.WantStockRead(t, c, s.files[1].Path, s.files[1].Data)
			if p.Transfer == "" && !p.Encrypt {
				s.wantTokensChecked(t, transfer.Protection{})
			} else if s.readAt(t, transfer.Protection{}, s.permit(t, s.files[1], time.Minute)) == nil {
				t.Error("a client that began no handshake was served")
			}
		}) {
			return
		}
	}
}

func (s *scene) firstBlock(t *testing.T, f rig.File) store.Block {
	info, err := s.HDFS.Stat(t.Context(), f.Path)
	rig.Must(t, err)
	return info.Blocks[0]
}

func (s *scene) permit(t *testing.T, f rig.File, life time.Duration) []byte {
	token, err := s.HDFS.Permit(t.Context(), s.firstBlock(t, f), false, life)
	rig.Must(t, err)
	return token
}

// readAt reads a bundled file's block from the stand-in, with exactly the given token.
func (s *scene) readAt(t *testing.T, p transfer.Protection, token []byte) error {
	f := s.files[1]
	b, at := s.firstBlock(t, f), netip.MustParseAddrPort(s.address)
	client := transfer.Client{Name: "test", Timeout: rig.WaitLimit, Pool: new(transfer.Pool), Protection: p}
	defer client.Pool.Close()
	node := &pb.NodeAddress{Ip: new(at.Addr().String()), TransferPort: new(uint32(at.Port()))}
	r, err := client.Read(t.Context(), node, transfer.Block{Block: &pb.Block{Pool: &b.Pool, Id: &b.ID, Stamp: &b.Stamp}, Token: token}, 0, b.Length)
	if err != nil {
		return err
	}
	defer r.Close()
	got, err := io.ReadAll(r)
	if err == nil && !bytes.Equal(got, f.Data) {
		t.Errorf("the stand-in gave %d bytes that are not the block's", len(got))
	}
	return err
}

func (s *scene) wantTokensChecked(t *testing.T, p transfer.Protection) {
	t.Helper()
	good, expired := s.permit(t, s.files[1], time.Minute), s.permit(t, s.files[1], time.Millisecond)
	rig.Must(t, s.readAt(t, p, good))
	time.Sleep(2 * time.Millisecond)
	for name, token := range map[string][]byte{
		"missing": nil, "expired": expired, "another block's": s.permit(t, s.files[2], time.Minute),
		"altered": bytes.Replace(good, []byte(s.Cluster.Superuser()), []byte(strings.ToUpper(s.Cluster.Superuser())), 1),
	} {
		if err := s.readAt(t, p, token); !errors.Is(err, fs.ErrPermission) {
			t.Errorf("a token that is %s gives %v", name, err)
		}
	}
}
