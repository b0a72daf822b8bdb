package router

import (
	"sync"
	"sync/atomic"
)

// barrier lets a change wait for the batches that began before it, without a
// lock that all packets share. A batch holds its lane's read lock.
type barrier struct {
	lanes [32]struct {
		sync.RWMutex
		_ [40]byte // one cache line each
	}
	next atomic.Uint32
}

func (b *barrier) lane() *sync.RWMutex {
	return &b.lanes[b.next.Add(1)%uint32(len(b.lanes))].RWMutex
}

func (b *barrier) wait() {
	for i := range b.lanes {
		b.lanes[i].Lock()
		b.lanes[i].Unlock() //nolint:staticcheck // Getting the lock is the wait.
	}
}
