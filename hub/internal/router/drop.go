package router

import (
	"context"
	"log/slog"
	"net/netip"

	"smartvpn/internal/packet"
)

// drop is the reason why a packet did not pass.
type drop uint8

const (
	pass drop = iota
	dropMalformed
	dropFragment
	dropForgedSource
	dropWrongPlace
	dropRevoked
	dropReserved
	dropManagement
	dropNoRoute
	dropOffline
	dropDenied
	dropNotAllowed
	dropUnsolicited
	dropFlowRevoked
	dropTooBig
	dropRateLimit
	dropUplinkFull
	dropQueueFull
	dropKinds
)

// dropNames appear in the API and in metrics, so they never change.
var dropNames = [dropKinds]string{
	dropMalformed:    "malformed",
	dropFragment:     "stray-fragment",
	dropForgedSource: "forged-source",
	dropWrongPlace:   "wrong-place",
	dropRevoked:      "revoked",
	dropReserved:     "reserved-address",
	dropManagement:   "management",
	dropNoRoute:      "no-route",
	dropOffline:      "offline",
	dropDenied:       "denied",
	dropNotAllowed:   "not-allowed",
	dropUnsolicited:  "unsolicited",
	dropFlowRevoked:  "flow-revoked",
	dropTooBig:       "too-big",
	dropRateLimit:    "rate-limit",
	dropUplinkFull:   "uplink-full",
	dropQueueFull:    "queue-full",
}

// drop counts a parcel against its sender or, if it came from the gateway,
// against the client it was for. f is nil where the packet could not be read.
func (p *pipe) drop(item *parcel, f *facts, why drop) {
	charged := item.from.orElse(item.to)
	if charged.isGateway() {
		return
	}
	charged.noteDrop(why, item.packets, item.bytes)
	if f == nil {
		return
	}
	charged.recent.note(f.tuple, why, item.packets, p.wall)

	r := p.router
	if r.cfg.Logger.Enabled(context.Background(), slog.LevelDebug) && r.dropLog.AllowN(p.wall, 1) {
		r.cfg.Logger.Debug("packet dropped", "client", charged.judged.name, "reason", dropNames[why], "protocol", f.proto,
			"src", netip.AddrPortFrom(f.src, f.srcPort), "dst", netip.AddrPortFrom(f.dst, f.dstPort))
	}
}

func (c *client) dropBatch(why drop, batch []packet.Packet) {
	var h packet.Header
	for _, p := range batch {
		packets, bytes := 1, len(p.Data)
		if p.SegmentSize != 0 && h.Parse(p) {
			packets, bytes, _ = h.Measure(p)
		}
		c.noteDrop(why, packets, bytes)
	}
}
