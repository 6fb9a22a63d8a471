package transfer

import (
	"bytes"
	"context"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/digest"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const servedPool, servedID, servedStamp = "BP-1", 7, 1001

// A stock is the one block of a test's Server. Its bytes past good cannot be decoded.
type stock struct {
	data []byte
	kind store.Checksums
	good int
}

func (s stock) Block() store.Offer {
	return store.Offer{ID: servedID, Stamp: servedStamp, Length: int64(len(s.data))}
}
func (s stock) Checksums() store.Checksums { return s.kind }
func (stock) Rest()                        {}
func (s stock) Range(offset, length int64) io.Reader {
	good := io.NewSectionReader(bytes.NewReader(s.data[:s.good]), offset, length)
	return io.MultiReader(good, iotest.ErrReader(errors.New("/another/users/file is lost")))
}

func newStock(size int, kind store.Checksums) stock {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return stock{data, kind, size}
}

var servedKey = &pb.BlockKey{Id: new(uint32(1 << 31)), ExpiryMs: new(uint64(time.Now().Add(24 * time.Hour).UnixMilli())), Secret: []byte("the secret")}

func newServer(t testing.TB, s stock, tokens bool, p Protection) *Server {
	keys, err := blocktoken.NewKeyring("")
	if err != nil {
		t.Fatal(err)
	}
	keys.Learn(&pb.BlockKeys{Enabled: &tokens, All: []*pb.BlockKey{servedKey}})
	server := &Server{Keys: keys, Protection: p, Open: func(_ context.Context, id uint64) (store.Supply, error) {
		if id != servedID {
			return nil, store.ErrNoReplica
		}
		return s, nil
	}}
	server.Terms.Store(&Terms{Pool: servedPool, Address: "10.0.0.1:9876"})
	return server
}

// dialServer returns a client of the server, and where that is.
func dialServer(t *testing.T, s *Server, p Protection) (Client, *pb.NodeAddress) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		for socket, err := listener.Accept(); err == nil; socket, err = listener.Accept() {
			serving.Go(func() {
				defer socket.Close()
				_ = s.Serve(t.Context(), socket) // The client's side tells.
			})
		}
	})
	c := Client{Name: "test", Timeout: time.Minute, Pool: new(Pool), Protection: p}
	t.Cleanup(func() {
		listener.Close()
		c.Pool.Close()
		serving.Wait()
	})
	return c, &pb.NodeAddress{Ip: new("127.0.0.1"), TransferPort: new(uint32(listener.Addr().(*net.TCPAddr).Port))}
}

func servedBlock(t testing.TB, length int, change func(*blocktoken.Grant)) Block {
	grant := blocktoken.Grant{User: "alice", Pool: servedPool, Block: servedID, Modes: blocktoken.Read, Expiry: time.Now().Add(time.Hour)}
	if change != nil {
		change(&grant)
	}
	mint, err := blocktoken.NewMinter(servedKey, "")
	if err != nil {
		t.Fatal(err)
	}
	token, err := mint(grant)
	if err != nil {
		t.Fatal(err)
	}
	return Block{Block: &pb.Block{Pool: new(servedPool), Id: new(uint64(servedID)), Stamp: new(uint64(servedStamp)), Length: new(uint64(length))}, Token: token}
}

func readServed(t *testing.T, c Client, node *pb.NodeAddress, b Block, offset, length int) ([]byte, error) {
	r, err := c.Read(t.Context(), node, b, int64(offset), int64(length))
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

var protections = map[string]Protection{
	"none": {}, "authentication": {Levels: []digest.QOP{digest.Auth}}, "integrity": {Levels: []digest.QOP{digest.Integrity}},
	"3des": {Levels: []digest.QOP{digest.Privacy}}, "aes": {Levels: []digest.QOP{digest.Privacy}, AESBits: 256},
}

func TestAServerGivesAnyRange(t *testing.T) {
	const size = 2*servedPacket + 1234
	random := rand.New(rand.NewPCG(1, 1))
	for name, p := range protections {
		for table, kind := range map[*crc32.Table]store.Checksums{
			crc32.MakeTable(crc32.Castagnoli): store.DefaultChecksums, crc32.IEEETable: {Type: store.CRC32, Chunk: servedPacket + 1000},
		} {
			s := newStock(size, kind)
			c, node := dialServer(t, newServer(t, s, true, p), p)
			for range 8 {
				offset := random.IntN(size)
				length := 1 + random.IntN(size-offset)
				if got, err := readServed(t, c, node, servedBlock(t, size, nil), offset, length); err != nil || !bytes.Equal(got, s.data[offset:][:length]) {
					t.Fatalf("%s, %v: %d bytes from %d: got %d, %v", name, kind, length, offset, len(got), err)
				}
				crc, err := c.Checksum(t.Context(), node, servedBlock(t, length, nil))
				if err != nil || crc.Stored() != kind || crc.Sum != crc32.Checksum(s.data[:length], table) {
					t.Fatalf("%s, %v: the checksum of %d bytes is %+v, %v", name, kind, length, crc, err)
				}
			}
		}
	}
}

func TestAServerRefuses(t *testing.T) {
	const size = 1000
	s := newStock(size, store.DefaultChecksums)
	with := func(change func(*Block)) Block {
		b := servedBlock(t, size, nil)
		change(&b)
		return b
	}
	for name, p := range protections {
		c, node := dialServer(t, newServer(t, s, true, p), p)
		for token, b := range map[string]Block{
			"missing":         with(func(b *Block) { b.Token = nil }),
			"altered":         with(func(b *Block) { b.Token = bytes.Replace(b.Token, []byte("alice"), []byte("carol"), 1) }),
			"expired":         servedBlock(t, size, func(g *blocktoken.Grant) { g.Expiry = time.Now().Add(-time.Second) }),
			"another block's": servedBlock(t, size, func(g *blocktoken.Grant) { g.Block++ }),
			"another pool's":  servedBlock(t, size, func(g *blocktoken.Grant) { g.Pool = "BP-2" }),
			"a writer's":      servedBlock(t, size, func(g *blocktoken.Grant) { g.Modes = blocktoken.Write }),
		} {
			_, readErr := readServed(t, c, node, b, 0, size)
			_, sumErr := c.Checksum(t.Context(), node, b)
			if !errors.Is(readErr, fs.ErrPermission) || !errors.Is(sumErr, fs.ErrPermission) {
				t.Errorf("%s, a token that is %s: %v, and %v", name, token, readErr, sumErr)
			}
		}
		if _, err := readServed(t, c, node, with(func(b *Block) { *b.Stamp++ }), 0, size); !errors.Is(err, ErrNoReplica) {
			t.Errorf("%s, a later stamp: %v", name, err)
		}
		if _, err := readServed(t, c, node, with(func(*Block) {}), 1, size); err == nil {
			t.Errorf("%s: it read past the end", name)
		}
		if err := c.Replace(t.Context(), Target{Node: &pb.Node{Address: node}}, with(func(*Block) {}), nil, ""); err == nil || !strings.Contains(err.Error(), "10.0.0.1:9876") {
			t.Errorf("%s: a write's refusal does not name the bad link: %v", name, err)
		}
	}
	for _, weaker := range []string{"none", "integrity"} {
		c, node := dialServer(t, newServer(t, s, true, protections["aes"]), protections[weaker])
		if got, err := readServed(t, c, node, servedBlock(t, size, nil), 0, size); err == nil {
			t.Errorf("at privacy, a client with %s got %d bytes", weaker, len(got))
		}
	}
}

func TestAServerKeepsAFailuresCause(t *testing.T) {
	for _, good := range []int{0, servedPacket + 5} {
		s := newStock(2*servedPacket, store.DefaultChecksums)
		s.good = good
		c, node := dialServer(t, newServer(t, s, false, Protection{}), Protection{})
		got, err := readServed(t, c, node, servedBlock(t, len(s.data), nil), 0, len(s.data))
		if err == nil || strings.Contains(err.Error(), "another") || len(got) > good || !bytes.HasPrefix(s.data, got) {
			t.Errorf("with %d good bytes: got %d, %v", good, len(got), err)
		}
	}
}

// A scripted connection says its piece, and keeps what it is told.
type scripted struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (s *scripted) Read(p []byte) (int, error)     { return s.in.Read(p) }
func (s *scripted) Write(p []byte) (int, error)    { return s.out.Write(p) }
func (*scripted) SetDeadline(time.Time) error      { return nil }
func (*scripted) SetReadDeadline(time.Time) error  { return nil }
func (*scripted) SetWriteDeadline(time.Time) error { return nil }

// FuzzServe has no seed with a good token, so a guarded server must never give a byte.
func FuzzServe(f *testing.F) {
	s := newStock(3000, store.DefaultChecksums)
	b := servedBlock(f, len(s.data), func(g *blocktoken.Grant) { g.Block++ })
	for op, request := range map[byte]proto.Message{
		opRead: Client{Name: "fuzz"}.readOp(b, Range{5, 2000}), opChecksum: checksumOp(b, pb.BlockChecksumType_MD5_OF_CRCS), opWrite: new(pb.WriteOp),
	} {
		frame, _ := appendOp(nil, op, request)
		f.Add(append(frame, readStatus(pb.Status_CHECKSUM_OK)...))
	}
	opening, _ := appendDelimited([]byte(handshakeMagic), &pb.TransferHandshake{Status: new(handshakeOK)})
	response, _ := appendDelimited(opening, &pb.TransferHandshake{Status: new(handshakeOK), Payload: []byte(`username="1 BP-1 AA==",nonce="n",cnonce="c",qop=auth-conf,cipher=rc4`)})
	f.Add(response)
	f.Fuzz(func(t *testing.T, said []byte) {
		encrypting := newServer(t, s, true, protections["aes"])
		encrypting.Terms.Store(&Terms{Pool: servedPool, Encrypt: true})
		for i, server := range []*Server{newServer(t, s, false, Protection{}), newServer(t, s, true, Protection{}), newServer(t, s, true, protections["aes"]), encrypting} {
			_ = server.Serve(t.Context(), &scripted{in: bytes.NewReader(said)})
			if i > 0 && server.Reads.Load() > 0 {
				t.Fatalf("server %d took up a read", i)
			}
		}
	})
}

type resting struct {
	stock
	rests *atomic.Int64
}

func (r resting) Rest() { r.rests.Add(1) }

func TestASlowClientKeepsItsReadButNoDecoder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := resting{rests: new(atomic.Int64)}
		ours, theirs := net.Pipe()
		sent := make(chan error)
		go func() { sent <- (&visit{socket: ours}).sendPatiently([]byte("x"), b) }()
		time.Sleep(5 * time.Minute)
		if _, err := theirs.Read(make([]byte, 1)); err != nil || <-sent != nil || b.rests.Load() != 1 {
			t.Errorf("after %d rests the client got %v", b.rests.Load(), err)
		}
	})
}
