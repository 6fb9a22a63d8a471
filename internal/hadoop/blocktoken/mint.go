package blocktoken

import (
	"cmp"
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// AlgorithmSetting names the signature's algorithm since Hadoop 3.5. The keys do not reveal it.
const AlgorithmSetting = "hadoop.security.secret-manager.key-generator.algorithm"

var hashes = map[string]func() hash.Hash{
	"hmacmd5": md5.New, "hmacsha1": sha1.New,
	"hmacsha224": sha256.New224, "hmacsha256": sha256.New,
	"hmacsha384": sha512.New384, "hmacsha512": sha512.New,
	"hmacsha512/224": sha512.New512_224, "hmacsha512/256": sha512.New512_256,
	"hmacsha3-224": func() hash.Hash { return sha3.New224() },
	"hmacsha3-256": func() hash.Hash { return sha3.New256() },
	"hmacsha3-384": func() hash.Hash { return sha3.New384() },
	"hmacsha3-512": func() hash.Hash { return sha3.New512() },
}

func hashOf(algorithm string) (func() hash.Hash, error) {
	newHash := hashes[cmp.Or(strings.ToLower(strings.TrimSpace(algorithm)), "hmacsha1")]
	if newHash == nil {
		return nil, fmt.Errorf("%s is %q, which is not supported; use one such as HmacSHA256", AlgorithmSetting, algorithm)
	}
	return newHash, nil
}

// A Minter signs a grant. Being a function, it cannot be made to print its key.
type Minter func(Grant) ([]byte, error)

// NewMinter takes the value of AlgorithmSetting, which may be empty.
func NewMinter(key *pb.BlockKey, algorithm string) (Minter, error) {
	newHash, err := hashOf(algorithm)
	if err != nil {
		return nil, err
	}
	if len(key.GetSecret()) == 0 {
		return nil, errors.New("the NameNode's block key is empty")
	}
	return func(g Grant) ([]byte, error) {
		// Nodes take this encoding whichever the NameNode uses.
		id := &pb.BlockGrant{ExpiryMs: new(uint64(g.Expiry.UnixMilli())), KeyId: key.Id, User: &g.User, Pool: &g.Pool, Block: &g.Block}
		for i := range uint32(modeCount) {
			if g.Modes&(1<<i) != 0 {
				id.Modes = append(id.Modes, i+1)
			}
		}
		identifier, err := proto.Marshal(id)
		if err != nil {
			return nil, err
		}
		mac := hmac.New(newHash, key.GetSecret())
		mac.Write(identifier)
		return proto.Marshal(&pb.Token{Identifier: identifier, Password: mac.Sum(nil), Kind: new("HDFS_BLOCK_TOKEN"), Service: new("")})
	}, nil
}
