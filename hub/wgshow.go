package hub

import (
	"context"
	"net/netip"
	"time"

	"smartvpn/hub/internal/wgshow"
)

// offerWGShow is a convenience, which a hub without the permission does without.
func (h *Hub) offerWGShow(port int) {
	socket, err := wgshow.Listen(wgshow.Dir, port)
	if err != nil {
		h.log.Debug("wg show will not list this hub", "error", err)
		return
	}
	h.background(func(ctx context.Context) { socket.Serve(ctx, h.wireGuardPeers) })
}

func (h *Hub) wireGuardPeers(yield func(wgshow.Peer) bool) {
	now := time.Now()
	for entry, status := range h.eachClient {
		if entry.WGPublicKey.IsZero() || !entry.Enabled || entry.Expired(now) {
			continue
		}
		peer := wgshow.Peer{Key: entry.WGPublicKey, Endpoint: status.WGEndpoint, Received: status.BytesFromClient, Sent: status.BytesToClient}
		if status.LastTransport == modeWireGuard {
			peer.LastSeen = status.LastSeen
			if status.Online {
				peer.Endpoint = status.RemoteAddr
			}
		}
		for _, addr := range []netip.Addr{entry.AssignedIP, entry.AssignedIP6} {
			if addr.IsValid() {
				peer.AllowedIPs = append(peer.AllowedIPs, netip.PrefixFrom(addr, addr.BitLen()))
			}
		}
		peer.AllowedIPs = append(peer.AllowedIPs, entry.Subnets...)
		if !yield(peer) {
			return
		}
	}
}
