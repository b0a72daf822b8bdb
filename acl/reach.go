package acl

import (
	"net/netip"

	"smartvpn/internal/packet"
)

// Reaches reports whether a ping, or TCP or UDP to any port, is allowed to the
// target, whose own Proto and Port do not count.
func (p *Policy) Reaches(target Target) bool {
	allowed := func(proto uint8, port uint16) bool {
		target.Proto, target.Port = proto, port
		return p.To(&target).Outcome == Allowed
	}
	if allowed(packet.ICMP, 0) || allowed(packet.TCP, 1) || allowed(packet.UDP, 1) {
		return true
	}
	// Any other stretch of allowed ports begins where an allow rule does, or after a deny rule.
	for _, set := range [...]*ruleSet{p.allowTo, p.denyTo} {
		for _, s := range set.covering(&target) {
			for proto, spans := range map[uint8][]portSpan{packet.TCP: s.tcp, packet.UDP: s.udp} {
				for _, span := range spans {
					if allowed(proto, max(span.first, 1)) || span.last < 0xffff && allowed(proto, span.last+1) {
						return true
					}
				}
			}
		}
	}
	return false
}

// covering returns the rules for the target's addresses and tags.
func (set *ruleSet) covering(target *Target) (all []*services) {
	if set == nil {
		return nil
	}
	for _, addr := range [...]netip.Addr{target.Addr, target.Twin} {
		for s, _ := set.networks.Lookup(addr); s != nil; s = s.enclosing {
			all = append(all, s)
		}
	}
	for _, tag := range target.Tags {
		if s := set.tags[tag]; s != nil {
			all = append(all, s)
		}
	}
	return all
}
