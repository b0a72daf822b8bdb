package hub

import (
	"net/netip"
	"slices"

	"smartvpn/acl"
	"smartvpn/hub/internal/dns"
	"smartvpn/internal/packet"
	"smartvpn/registry"
)

// resolvers returns a client's DNS setting. The hub's own resolver is left out
// for a client that cannot reach it, which would then resolve nothing at all.
func (i *issuer) resolvers(entry registry.Entry) []string {
	if !i.ownDNS {
		return slices.Clone(i.dns)
	}
	ip, ip6 := i.pool.HubAddrs()
	if len(entry.Routes) > 0 && !slices.ContainsFunc(entry.Routes, func(route netip.Prefix) bool { return route.Contains(ip) }) {
		return nil
	}
	denials, err := acl.Compile(acl.Lists{NotAllowedTo: entry.NotAllowedTo})
	if err != nil || denials.To(&acl.Target{Addr: ip, Twin: ip6, Proto: packet.UDP, Port: dns.Port}).Outcome != acl.Allowed {
		return nil
	}
	return []string{ip.String(), dns.Domain}
}
