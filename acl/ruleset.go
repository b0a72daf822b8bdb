package acl

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"smartvpn/internal/packet"
)

// ruleSet is one list, compiled so that a look-up does not grow with its length.
type ruleSet struct {
	networks bart.Table[*services]
	tags     map[string]*services
}

// services holds the rules of one network or tag, by protocol and port. Each
// string is a rule's text, and "" means that there is no such rule.
type services struct {
	all, icmp string
	tcp, udp  []portSpan
	// enclosing belongs to the next wider network that has rules.
	enclosing *services
}

type portSpan struct {
	first, last uint16
	rule        string
}

func newRuleSet(rules []Rule) *ruleSet {
	if len(rules) == 0 {
		return nil
	}
	set := &ruleSet{}
	// Wider networks first, so that each finds the one that encloses it.
	slices.SortStableFunc(rules, func(a, b Rule) int { return cmp.Compare(a.prefix.Bits(), b.prefix.Bits()) })
	for _, rule := range rules {
		if rule != (Rule{}) {
			set.servicesOf(rule).add(rule)
		}
	}
	for _, s := range set.networks.All() {
		s.tcp, s.udp = disjoint(s.tcp), disjoint(s.udp)
	}
	for _, s := range set.tags {
		s.tcp, s.udp = disjoint(s.tcp), disjoint(s.udp)
	}
	return set
}

func (set *ruleSet) servicesOf(rule Rule) *services {
	if rule.tag != "" {
		if set.tags == nil {
			set.tags = map[string]*services{}
		}
		if set.tags[rule.tag] == nil {
			set.tags[rule.tag] = &services{}
		}
		return set.tags[rule.tag]
	}
	s, ok := set.networks.Get(rule.prefix)
	if !ok {
		s = &services{}
		s.enclosing, _ = set.networks.LookupPrefix(rule.prefix)
		set.networks.Insert(rule.prefix, s)
	}
	return s
}

func (s *services) add(rule Rule) {
	span := portSpan{rule.firstPort, rule.lastPort, rule.String()}
	switch {
	case rule.proto == packet.ICMP:
		s.icmp = span.rule
		return
	case rule.firstPort == 0 && rule.proto == 0:
		s.all = span.rule
		return
	case rule.firstPort == 0:
		span.last = 0xffff
	}
	if rule.proto != packet.UDP {
		s.tcp = append(s.tcp, span)
	}
	if rule.proto != packet.TCP {
		s.udp = append(s.udp, span)
	}
}

// disjoint sorts spans and trims their overlaps, for a binary search.
func disjoint(spans []portSpan) []portSpan {
	slices.SortStableFunc(spans, func(a, b portSpan) int { return cmp.Compare(a.first, b.first) })
	kept := spans[:0]
	for _, span := range spans {
		if len(kept) > 0 {
			covered := kept[len(kept)-1].last
			if span.last <= covered {
				continue
			}
			span.first = max(span.first, covered+1)
		}
		kept = append(kept, span)
	}
	return kept
}

// match returns the text of a rule that covers target, or "".
func (set *ruleSet) match(target *Target) string {
	for _, addr := range [...]netip.Addr{target.Addr, target.Twin} {
		for s, _ := set.networks.Lookup(addr); s != nil; s = s.enclosing {
			if rule := s.match(target); rule != "" {
				return rule
			}
		}
	}
	for _, tag := range target.Tags {
		if s := set.tags[tag]; s != nil {
			if rule := s.match(target); rule != "" {
				return rule
			}
		}
	}
	return ""
}

func (s *services) match(target *Target) string {
	switch {
	case s.all != "":
		return s.all
	case target.Proto == packet.TCP:
		return matchPort(s.tcp, target.Port)
	case target.Proto == packet.UDP:
		return matchPort(s.udp, target.Port)
	case target.Proto == packet.ICMP, target.Proto == packet.ICMPv6:
		return s.icmp
	}
	return ""
}

func matchPort(spans []portSpan, port uint16) string {
	i, _ := slices.BinarySearchFunc(spans, port, func(s portSpan, port uint16) int { return cmp.Compare(s.last, port) })
	if i < len(spans) && spans[i].first <= port {
		return spans[i].rule
	}
	return ""
}
