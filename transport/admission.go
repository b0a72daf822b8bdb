package transport

import (
	"net/netip"
	"sync"
)

const (
	maxHandshakes          = 2048
	maxHandshakesPerSource = 128
	// From this many on, QUIC clients must prove their address. It is below the
	// cap for one source, so that forged packets cannot use up a victim's share.
	retryThreshold = 32
)

// handshakeSlots caps the handshakes under way. The zero value is ready.
type handshakeSlots struct {
	mu       sync.Mutex
	total    int
	bySource map[netip.Prefix]int
}

// take returns a function that frees the slot, however often it is called, or
// nil if there is no slot.
func (h *handshakeSlots) take(from netip.Addr) func() {
	source, _ := from.Prefix(min(from.BitLen(), 64)) // one IPv6 host has a whole /64
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.total >= maxHandshakes || h.bySource[source] >= maxHandshakesPerSource {
		return nil
	}
	if h.bySource == nil {
		h.bySource = map[netip.Prefix]int{}
	}
	h.total++
	h.bySource[source]++
	return sync.OnceFunc(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.total--
		if h.bySource[source]--; h.bySource[source] == 0 {
			delete(h.bySource, source)
		}
	})
}

func (h *handshakeSlots) busy() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.total >= retryThreshold
}
