package fusefs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

var errCallerDying = errors.New("the caller is being killed")

// callerPoll is how often a slow call looks at its caller. A quick one never does.
const callerPoll = 100 * time.Millisecond

// slowCall is call for what may wait, for the cluster or for room.
//
// The kernel interrupts a request for any signal, even a timer's, and programs do not expect EINTR
// from a disk. Yet a caller cannot die until it has its answer. So an interrupt ends the call only
// if the caller is being killed, then or later.
func (f *front) slowCall(op string, interrupt <-chan struct{}, in *fuse.InHeader, do func(context.Context, model.Ino) error) fuse.Status {
	ctx, cancel := context.WithCancelCause(f.serving)
	defer cancel(nil)
	thread := in.Pid
	watch := time.AfterFunc(callerPoll, func() {
		select {
		case <-interrupt:
		case <-ctx.Done():
			return
		}
		for !dying(thread) {
			select {
			case <-time.After(callerPoll):
			case <-ctx.Done():
				return
			}
		}
		cancel(errCallerDying)
	})
	defer watch.Stop()
	return f.call(op, in, func(ino model.Ino) error {
		err := do(ctx, ino)
		if err != nil && ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return err
	})
}

// dying relies on the kernel, which makes SIGKILL pending in every thread for a fatal signal.
func dying(thread uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	if err != nil {
		return false // It is in a namespace that we cannot see.
	}
	_, rest, _ := strings.Cut(string(status), "\nSigPnd:\t")
	mask, _, _ := strings.Cut(rest, "\n")
	pending, err := strconv.ParseUint(mask, 16, 64)
	return err == nil && pending&(1<<(syscall.SIGKILL-1)) != 0
}
