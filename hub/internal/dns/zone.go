package dns

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"
)

const (
	zone = Domain + "."
	// ttl is short, so that caches soon follow a change of a client or its rules.
	ttl = 5
)

// answerLocally returns nil for a name that is not the VPN's. A client that the
// asker may not reach looks the same as one that does not exist.
func (s *Server) answerLocally(asker netip.Addr, query *dns.Msg) *dns.Msg {
	question := query.Question[0]
	name := strings.ToLower(question.Name)
	header := func(kind uint16) dns.RR_Header {
		return dns.RR_Header{Name: question.Name, Rrtype: kind, Class: dns.ClassINET, Ttl: ttl}
	}
	var records []dns.RR
	if dns.IsSubDomain(zone, name) {
		for _, addr := range s.addressesOf(asker, name) {
			if addr.Is4() {
				records = append(records, &dns.A{Hdr: header(dns.TypeA), A: addr.AsSlice()})
			} else {
				records = append(records, &dns.AAAA{Hdr: header(dns.TypeAAAA), AAAA: addr.AsSlice()})
			}
		}
	} else if addr := reversed(name); !slices.ContainsFunc(s.cfg.Addresses, func(subnet netip.Prefix) bool { return subnet.Contains(addr) }) {
		return nil
	} else if target := s.nameOf(asker, addr); target != "" {
		records = append(records, &dns.PTR{Hdr: header(dns.TypePTR), Ptr: target})
	}

	answer := new(dns.Msg).SetReply(query)
	answer.Authoritative = true
	if len(records) == 0 {
		answer.Rcode = dns.RcodeNameError
	}
	answer.Answer = slices.DeleteFunc(records, func(record dns.RR) bool {
		return question.Qtype != record.Header().Rrtype && question.Qtype != dns.TypeANY
	})
	return answer
}

func (s *Server) addressesOf(asker netip.Addr, name string) (addrs []netip.Addr) {
	if name != zone {
		return s.cfg.Directory.AddressesOf(asker, strings.TrimSuffix(name, "."+zone))
	}
	for _, own := range s.cfg.Addresses {
		addrs = append(addrs, own.Addr())
	}
	return addrs
}

func (s *Server) nameOf(asker, addr netip.Addr) string {
	if slices.Contains(s.addressesOf(asker, zone), addr) {
		return zone
	}
	if label := s.cfg.Directory.LabelOf(asker, addr); label != "" {
		return label + "." + zone
	}
	return ""
}

// reversed returns the address that a name under in-addr.arpa or ip6.arpa stands for, if it is one.
func reversed(name string) (addr netip.Addr) {
	labels := dns.SplitDomainName(name)
	slices.Reverse(labels)
	switch {
	case strings.HasSuffix(name, ".in-addr.arpa."):
		addr, _ = netip.ParseAddr(strings.Join(labels[2:], "."))
	case strings.HasSuffix(name, ".ip6.arpa.") && len(labels) == 2+32:
		if raw, err := hex.DecodeString(strings.Join(labels[2:], "")); err == nil {
			addr, _ = netip.AddrFromSlice(raw)
		}
	}
	return addr
}
