package hub

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"smartvpn/crypto"
)

// wakeInterval keeps the answers to a start's calls from arriving as a flood.
const wakeInterval = 2 * time.Millisecond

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
			if !member.entry.Enabled || status.Online || !status.WGEndpoint.IsValid() {
				continue
			}
			h.wake(member.entry.WGPublicKey, status.WGEndpoint)
			select {
			case <-ctx.Done():
				return
			case <-time.After(wakeInterval):
			}
		}
	}
}

func (h *Hub) wake(key crypto.PublicKey, endpoint netip.AddrPort) {
	if h.wireGuard != nil {
		h.wireGuard.Wake(key, endpoint)
	}
}
