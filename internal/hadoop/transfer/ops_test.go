package transfer

import (
	"bufio"
	"bytes"
	"errors"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

func TestWhoRefusedAMove(t *testing.T) {
	const thrown, relayed = "opReplaceBlock p:blk_1_1 received exception ", ", copy block p:blk_1_1 from /127.0.0.1:9866"
	for _, c := range []struct {
		status  pb.Status
		message string
		kind    error
		source  bool
	}{
		{pb.Status_ERROR_BLOCK_PINNED, thrown + "BlockPinningException: because it's pinned " + relayed, ErrPinned, true},
		{pb.Status_ERROR, thrown + "java.io.IOException: because threads quota=100 is exceeded." + relayed, ErrBusy, true},
		{pb.Status_ERROR, thrown + "InvalidBlockTokenException: Got access token error" + relayed, ErrToken, true},
		{pb.Status_ERROR, thrown + "java.io.IOException: Premature EOF from inputStream", nil, true},
		{pb.Status_ERROR, "Not able to receive block 1 from /127.0.0.1:1 because threads quota=100 is exceeded.", ErrBusy, false},
		{pb.Status_ERROR, thrown + "DiskOutOfSpaceException: Out of space", nil, false},
		{pb.Status_ERROR, thrown + "java.net.NoRouteToHostException: No route to host", nil, false},
		{pb.Status_ERROR_ACCESS_TOKEN, "", ErrToken, false},
	} {
		_, err := readReply(bufio.NewReader(bytes.NewReader(delimited(&pb.OpReply{Status: &c.status, Message: &c.message}))))
		if err == nil || c.kind != nil && !errors.Is(err, c.kind) || errors.Is(err, ErrSource) != c.source {
			t.Errorf("%s: got %v", c.message, err)
		}
	}
}
