package hub

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"smartvpn/crypto"
	"smartvpn/registry"
)

// wakeInterval keeps the answers to a start's calls from arriving as a flood.
const wakeInterval = 2 * time.Millisecond

const (
	// callBatch QUIC clients are called in each wakeInterval.
	callBatch = 5
	// A call may be lost, so those that stay away get a few.
	callRounds  = 3
	callSpacing = time.Second
)

// callQUICClients tells the QUIC clients of the last run to test their sessions.
// An idle one would otherwise not notice a crash before its next keepalive.
func (h *Hub) callQUICClients(ctx context.Context) {
	ids := h.roster.ids(func(entry registry.Entry) bool { return entry.Active() })
	for range callRounds {
		var called []string
		for _, id := range ids {
			status := h.router.Status(id)
			if status.Online || !status.QUICEndpoint.IsValid() {
				continue
			}
			h.native.Call(status.QUICEndpoint)
			if called = append(called, id); len(called)%callBatch == 0 && !pause(ctx, wakeInterval) {
				return
			}
		}
		if ids = called; len(ids) == 0 || !pause(ctx, callSpacing) {
			return
		}
	}
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// waker holds the clients to call at their last WireGuard endpoint. A stock app
// would otherwise take up to minutes to notice that it has no session.
type waker struct {
	more chan struct{}

	mu      sync.Mutex
	waiting []string
}

// add does nothing on a nil waker, which a hub without WireGuard has.
func (w *waker) add(ids ...string) {
	if w == nil {
		return
	}
	w.mu.Lock()
	w.waiting = append(w.waiting, ids...)
	w.mu.Unlock()
	select {
	case w.more <- struct{}{}:
	default:
	}
}

func (w *waker) take() (ids []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	ids, w.waiting = w.waiting, nil
	return ids
}

func (h *Hub) keepWaking(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-h.waker.more:
		}
		for _, id := range h.waker.take() {
			member, _ := h.roster.get(id)
			status := h.router.Status(id)
			if !member.entry.Active() || status.Online || !status.WGEndpoint.IsValid() {
				continue
			}
			h.wake(member.entry.WGPublicKey, status.WGEndpoint)
			if !pause(ctx, wakeInterval) {
				return
			}
		}
	}
}

func (h *Hub) wake(key crypto.PublicKey, endpoint netip.AddrPort) {
	if h.wireGuard != nil {
		h.wireGuard.Wake(key, endpoint)
	}
}
