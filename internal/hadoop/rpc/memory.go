package rpc

import (
	"sync"
	"sync/atomic"
	"time"
)

// silenceKept is how long a server that let a dial time out is expected to do so again.
const silenceKept = time.Minute

// A Memory is what clients have learned about a group of servers. Without it, each short-lived
// client would wait out a dead host for itself. The zero value is ready.
type Memory struct {
	active atomic.Int32 // The server that last answered.
	silent sync.Map     // By address, when a dial last timed out.
}

func (m *Memory) setSilent(address string, silent bool) {
	if silent {
		m.silent.Store(address, time.Now())
	} else {
		m.silent.Delete(address)
	}
}

func (m *Memory) isSilent(address string) bool {
	at, found := m.silent.Load(address)
	return found && time.Since(at.(time.Time)) < silenceKept
}
