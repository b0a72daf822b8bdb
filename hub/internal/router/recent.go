package router

import (
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"smartvpn/acl"
	"smartvpn/internal/packet"
)

const maxRecentDrops = 16

// RecentDrop stands for the dropped packets that differ only in their source port.
type RecentDrop struct {
	// Time is that of the last.
	Time        time.Time `json:"time"`
	Reason      string    `json:"reason"`
	Protocol    string    `json:"protocol"`
	Source      string    `json:"source"`
	Destination string    `json:"destination"`
	// Rule is the deny rule that covers them now, if that was the reason.
	Rule  string `json:"rule,omitempty"`
	Count uint64 `json:"count"`
}

// recentDrops holds a client's latest kinds of drop, the newest last.
type recentDrops struct {
	mu    sync.Mutex
	drops []recentDrop
}

type recentDrop struct {
	tuple
	why   drop
	last  time.Time
	count uint64
}

func (r *recentDrops) note(t tuple, why drop, packets int, now time.Time) {
	if t.srcPort = 0; t.proto != packet.TCP && t.proto != packet.UDP {
		t.dstPort = 0
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	newest := recentDrop{t, why, now, uint64(packets)}
	if i := slices.IndexFunc(r.drops, func(d recentDrop) bool { return d.why == why && d.tuple == t }); i >= 0 {
		newest.count += r.drops[i].count
		r.drops = slices.Delete(r.drops, i, i+1)
	} else if len(r.drops) == maxRecentDrops {
		r.drops = slices.Delete(r.drops, 0, 1)
	}
	r.drops = append(r.drops, newest)
}

// RecentDrops returns what the rules dropped last for a client, the newest first.
func (r *Router) RecentDrops(id string) (shown []RecentDrop) {
	c := r.lookUp(id)
	if c == nil {
		return nil
	}
	c.recent.mu.Lock()
	drops := slices.Clone(c.recent.drops)
	c.recent.mu.Unlock()
	for _, d := range slices.Backward(drops) {
		recent := RecentDrop{
			Time: d.last.UTC(), Reason: dropNames[d.why], Protocol: protocolName(d.proto),
			Source: d.src.String(), Destination: d.dst.String(), Count: d.count,
		}
		if d.dstPort != 0 {
			recent.Destination = netip.AddrPortFrom(d.dst, d.dstPort).String()
		}
		if from := c.party(); d.why == dropDenied && from.judged.policy != nil {
			owner, _ := r.owners.Load().Lookup(d.dst)
			if verdict := r.mayOpen(from, owner.party(), &d.tuple); verdict.Outcome == acl.Denied {
				recent.Rule = verdict.Rule
			}
		}
		shown = append(shown, recent)
	}
	return shown
}

func protocolName(proto uint8) string {
	switch proto {
	case packet.TCP:
		return "tcp"
	case packet.UDP:
		return "udp"
	case packet.ICMP, packet.ICMPv6:
		return "icmp"
	}
	return "protocol " + strconv.Itoa(int(proto))
}
