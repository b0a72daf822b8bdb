package router

import (
	"time"

	"smartvpn/internal/packet"
)

const (
	tooBigInterval = 10 * time.Millisecond
	tooBigBurst    = 20
)

// tooBigSender answers oversized packets, at a bounded rate.
type tooBigSender struct {
	buf   [packet.MaxErrorLen]byte
	batch [1]packet.Packet
	// spent is the time up to which the allowance of errors is used.
	spent time.Duration
}

func (p *pipe) answerTooBig(h *packet.Header, item *parcel) {
	if h.IsICMPError() || h.Fragment == packet.LaterFragment {
		return
	}
	if p.tooBig == nil {
		p.tooBig = new(tooBigSender)
	}
	s := p.tooBig
	if s.spent > p.now+tooBigBurst*tooBigInterval {
		return
	}
	s.spent = max(s.spent, p.now) + tooBigInterval

	// The host drops its own address as a source, and so does a WireGuard
	// client that does not route it. Both accept the packet's destination.
	source := p.router.addrs.like(h.Src)
	if item.from.isGateway() || item.from.judged.ownRoutes || !source.IsValid() {
		source = h.Dst
	}
	s.batch[0] = h.TooBig(&s.buf, item.Packet, source, p.router.cfg.MTU)
	deliver(item.from.client, p.router.gateway.Load(), s.batch[:])
}
