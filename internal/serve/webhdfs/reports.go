package webhdfs

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"strconv"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/serve/slow"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// reportHeader lets a client tell a RaidNode's report from whatever else may answer at its address.
	reportHeader = "X-Hdfsraid-Report"
	// maxReportBytes has room for the stripes of a file with several hundred thousand blocks.
	maxReportBytes = 256 << 20
)

// A Reporter tells a user about their files what only the superuser can find out. Its answers go
// to the user as JSON, and its errors only to the log.
type Reporter interface {
	// Describe is given a file that the user may read.
	Describe(ctx context.Context, user store.Cluster, file store.File) (any, error)
	// Usage must list the tree as the user.
	Usage(ctx context.Context, user store.Cluster, path string, depth int) (any, error)
}

// ParseDepth reads how many levels of directories a report on usage should have. The default is 1.
func ParseDepth(text string) (int, error) {
	depth, err := strconv.Atoi(cmp.Or(text, "1"))
	if err != nil || depth < 0 {
		return 0, fmt.Errorf("depth is %.40q; give a whole number from 0 up", text)
	}
	return depth, nil
}

// describe has the user open the file, as for a read. The Reporter then goes by its inode.
func (x *exchange) describe() error {
	f, err := x.openAsUser()
	if err != nil {
		return err
	}
	file := f.Info()
	f.Close()
	return x.report(func(ctx context.Context) (any, error) { return x.opts.Reporter.Describe(ctx, x.user, file) })
}

func (x *exchange) usage() error {
	depth, err := ParseDepth(x.text("depth"))
	if err != nil {
		return badRequest.errorf("%v", err)
	}
	// This is the one failure whose words the user is told.
	if _, err := x.user.Stat(x.ctx, x.path); err != nil {
		return err
	}
	return x.report(func(ctx context.Context) (any, error) { return x.opts.Reporter.Usage(ctx, x.user, x.path, depth) })
}

func (x *exchange) report(work func(context.Context) (any, error)) error {
	if x.opts.Reporter == nil {
		return unsupported.errorf("op=%s is not served by this RaidNode", x.op)
	}
	if err := x.awaitTurn(x.reports, "reports"); err != nil {
		return err
	}
	defer func() { <-x.reports }()
	x.out.w.Header().Set(reportHeader, x.op)
	begun, err := slow.Answer(x.ctx, x.out.w, work)
	if begun {
		x.out.status = http.StatusOK
	}
	if err == nil || x.ctx.Err() != nil {
		return err
	}
	x.opts.Log.Warn("a user's report failed", "op", x.op, "path", x.path, "user", x.who.User, "error", err)
	switch {
	case errors.Is(err, fs.ErrInvalid):
		return unsupported.errorf("%s is parity, which is charged to the files that it protects; name those", x.path)
	case errors.Is(err, rpc.ErrUnavailable):
		return unavailable.errorf("this RaidNode got no answer from the NameNode; try another, or see its log")
	}
	return failed.errorf("%s could not be looked at; the RaidNode's log says why", x.path)
}

// Describe decodes what raidshell stat tells of a file that the user may read.
func (c *Client) Describe(ctx context.Context, path string, into any) error {
	return c.report(ctx, path, url.Values{"op": {opDescribe}}, into)
}

// Usage decodes what raidshell usage tells of the files that the user may list.
func (c *Client) Usage(ctx context.Context, path string, depth int, into any) error {
	return c.report(ctx, path, url.Values{"op": {opUsage}, "depth": {strconv.Itoa(depth)}}, into)
}

func (c *Client) report(ctx context.Context, path string, query url.Values, into any) error {
	return c.tryEach(ctx, "report", func(base string) error {
		body, err := c.get(ctx, base, path, query, func(response *http.Response) error {
			if response.Header.Get(reportHeader) != query.Get("op") {
				return errors.New("its answer is no report, so it is no RaidNode")
			}
			return nil
		})
		if err != nil {
			return err
		}
		defer body.close()
		if err := json.NewDecoder(io.LimitReader(body, maxReportBytes)).Decode(into); err != nil {
			return fmt.Errorf("it broke off, and its log says why: %w", err)
		}
		return nil
	})
}
