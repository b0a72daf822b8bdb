package wg

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/gaissmai/bart"
	"golang.zx2c4.com/wireguard/device"
)

// Everything in this file needs Server.configuring.

// load puts an admitted peer into the device, where it waits the given seconds
// for a proof of life. It reports whether the peer is there.
func (s *Server) load(p *Peer, settings Settings, seconds int32) bool {
	if old := s.loaded[p.key]; old != nil && old != p && !p.closed.Load() {
		s.unload(old)
	}
	if p.patience.Load() < seconds {
		p.patience.Store(seconds)
	}
	p.mu.Lock()
	if !p.linked { // after that, the hub's updates are newer than any admission
		p.want(settings)
	}
	p.mu.Unlock()
	if p.device.Load() == nil && !p.closed.Load() {
		loaded, err := s.device.NewPeer(device.NoisePublicKey(p.key))
		if err != nil {
			s.log.Warn("cannot load a WireGuard peer", "key", p.key, "error", err)
			p.Close(err)
			return false
		}
		s.loaded[p.key] = p
		s.byDevice.Store(loaded, p)
		p.device.Store(loaded)
	}
	s.reconcile(p)
	return !p.closed.Load()
}

// reconcile brings the device up to date with a peer that has changed.
func (s *Server) reconcile(p *Peer) {
	loaded := p.device.Load()
	if p.closed.Load() {
		s.unload(p)
		return
	}
	p.mu.Lock()
	wanted, dirty, rekey := p.wanted, p.dirty, p.rekeying.Load()
	if !dirty || loaded == nil {
		p.mu.Unlock()
		return
	}
	p.dirty, p.queue.paused = false, true
	p.mu.Unlock()

	if rekey {
		loaded.Stop() // ends its sessions; the next IpcSet starts it again
		s.indexes.forget(p)
	}
	s.configure(fmt.Sprintf("public_key=%x\npreshared_key=%x\n", p.key[:], wanted.PresharedKey.Bytes()))
	s.claim(p, wanted.AllowedIPs)
	attached := p.port.Load() != nil
	if attached {
		s.endCall(p)
	}

	p.mu.Lock()
	if rekey && p.wanted.PresharedKey.Equal(wanted.PresharedKey) {
		p.rekeying.Store(false)
		p.addInFlight(-p.queue.inFlight)
	}
	p.queue.paused = false
	p.schedule()
	p.mu.Unlock()
	if rekey && attached {
		_ = loaded.SendHandshakeInitiation(false) // the device logs a failure and retries
	}
}

// unload removes a closed peer. A second call does nothing.
func (s *Server) unload(p *Peer) {
	s.mu.Lock()
	if s.peers[p.key] == p {
		delete(s.peers, p.key)
	}
	s.mu.Unlock()
	s.endCall(p)
	if s.loaded[p.key] != p {
		return
	}
	delete(s.loaded, p.key)
	s.claim(p, nil)
	s.device.RemovePeer(device.NoisePublicKey(p.key))
	s.byDevice.Delete(p.device.Load())
	s.indexes.forget(p)

	p.calls.Lock()
	defer p.calls.Unlock()
	if p.roamCheck != nil {
		p.roamCheck.Stop()
	}
	p.mu.Lock()
	p.addInFlight(-p.queue.inFlight)
	cause := p.cause
	p.mu.Unlock()
	if port := p.port.Load(); port != nil {
		(*port).Detach(cause)
	}
}

func (s *Server) configure(text string) {
	if err := s.device.IpcSet(text); err != nil {
		s.log.Error("the WireGuard device refused a setting", "error", err)
	}
}

// routeTable mirrors the device's allowed IPs. The device picks a packet's peer
// by its destination alone, so while a prefix moves it could hand one client's
// packet to another; the mirror lets the outbox drop such a packet.
type routeTable struct {
	// claims lists, oldest first, the peers whose settings name a prefix.
	claims map[netip.Prefix][]*Peer

	// mu is held by the device's reader from the look-up here until after its own.
	mu     sync.Mutex
	owners bart.Table[*Peer]
}

// claim replaces a peer's prefixes. Each prefix goes to its newest attached
// claimant, so the outcome is the same in whatever order a move is announced.
func (s *Server) claim(p *Peer, prefixes []netip.Prefix) {
	claims := s.routes.claims
	for _, prefix := range p.applied {
		claims[prefix] = slices.DeleteFunc(claims[prefix], func(other *Peer) bool { return other == p })
	}
	for _, prefix := range prefixes {
		claims[prefix] = append(claims[prefix], p)
	}
	touched := slices.Concat(p.applied, prefixes)
	p.applied = prefixes

	s.routes.mu.Lock()
	defer s.routes.mu.Unlock()
	var text strings.Builder
	for _, prefix := range touched {
		old, _ := s.routes.owners.Get(prefix)
		switch owner := bestClaimant(claims[prefix]); owner {
		case old:
		case nil:
			delete(claims, prefix)
			s.routes.owners.Delete(prefix)
			fmt.Fprintf(&text, "public_key=%x\nallowed_ip=-%s\n", old.key[:], prefix)
		default:
			s.routes.owners.Insert(prefix, owner)
			fmt.Fprintf(&text, "public_key=%x\nallowed_ip=%s\n", owner.key[:], prefix)
		}
	}
	if text.Len() > 0 {
		s.configure(text.String())
	}
}

func bestClaimant(claimants []*Peer) (best *Peer) {
	for _, p := range claimants {
		if best == nil || p.port.Load() != nil || best.port.Load() == nil {
			best = p
		}
	}
	return best
}
