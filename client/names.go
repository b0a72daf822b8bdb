package client

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// lookupPatience is how long a look-up may take when an earlier answer is at hand.
const lookupPatience = time.Second

// hubNames remembers the hub's addresses. While a full tunnel is down, a local
// resolver's own queries go into it and are lost.
type hubNames struct {
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)

	mu    sync.Mutex
	known map[string][]netip.Addr
}

func newHubNames(control socketControl) *hubNames {
	resolver := &net.Resolver{PreferGo: true, Dial: (&net.Dialer{Control: control}).DialContext}
	return &hubNames{lookup: resolver.LookupNetIP, known: map[string][]netip.Addr{}}
}

func (h *hubNames) resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	h.mu.Lock()
	known := h.known[host]
	h.mu.Unlock()
	if known != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, lookupPatience)
		defer cancel()
	}
	found, err := h.lookup(ctx, "ip", host)
	if err != nil {
		if known != nil {
			return slices.Clone(known), nil
		}
		return nil, err
	}
	for i, addr := range found {
		found[i] = addr.Unmap()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.known[host] = slices.Clone(found)
	return found, nil
}
