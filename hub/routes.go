package hub

import (
	"fmt"
	"net/netip"
	"slices"

	"smartvpn/acl"
	"smartvpn/hub/internal/api"
	"smartvpn/hub/internal/gateway"
	"smartvpn/registry"
)

// routes returns what a client sends into the tunnel.
func (i *issuer) routes(entry registry.Entry) []netip.Prefix {
	if len(entry.Routes) > 0 {
		return entry.Routes
	}
	var wanted []netip.Prefix
	switch {
	case i.followsSites(entry):
		wanted = i.sites()
	case len(entry.AllowedTo) == 0:
		// IPv6 goes in even where the VPN has none, so that it cannot leak.
		return []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	}
	for _, text := range entry.AllowedTo {
		// A tag has no network: it names addresses in the VPN's subnets.
		if rule, err := acl.ParseRule(text); err == nil {
			if network, ok := rule.Network(); ok {
				wanted = append(wanted, network)
			}
		}
	}
	routes := []netip.Prefix{i.pool.Subnet}
	if i.pool.Subnet6.IsValid() {
		routes = append(routes, i.pool.Subnet6)
	}
	needless := slices.Concat(routes, entry.Subnets)
	seen := map[netip.Prefix]bool{}
	for _, network := range wanted {
		if !seen[network] && !within(network, needless) {
			seen[network] = true
			routes = append(routes, network)
		}
	}
	return routes
}

// followsSites reports whether a client's routes are other clients' subnets.
func (i *issuer) followsSites(entry registry.Entry) bool {
	return !i.nat && len(entry.Routes) == 0 && len(entry.AllowedTo) == 0
}

func within(network netip.Prefix, others []netip.Prefix) bool {
	return slices.ContainsFunc(others, func(other netip.Prefix) bool {
		return other.Bits() <= network.Bits() && other.Contains(network.Addr())
	})
}

// checkSubnets refuses a new network behind a client that collides with the
// host's. Text that is no network is the registry's to refuse.
func (h *Hub) checkSubnets(change registry.Change, has []netip.Prefix) error {
	check := gateway.CheckHostNetworks
	if h.gateway != nil {
		check = h.gateway.CheckRoute
	}
	texts, _ := change.Subnets.Get()
	for _, text := range texts {
		if network, err := acl.ParsePlace(text); err == nil && !slices.Contains(has, network) {
			if err := check(network); err != nil {
				return api.Refuse(ErrConflict, "%v", err)
			}
		}
	}
	return nil
}

// moveRoutes makes the host route the networks in now, in place of those in old.
// It returns a sentence for each that it could not.
func (h *Hub) moveRoutes(old, now []netip.Prefix) (failures []string) {
	if h.gateway == nil {
		return nil
	}
	for _, network := range old {
		if !slices.Contains(now, network) {
			if err := h.gateway.RemoveRoute(network); err != nil {
				failures = append(failures, fmt.Sprintf("the host still routes %s to the hub: %v", network, err))
			}
		}
	}
	for _, network := range now {
		if !slices.Contains(old, network) {
			if err := h.gateway.AddRoute(network); err != nil {
				failures = append(failures, fmt.Sprintf("the host has no route to %s behind a client: %v", network, err))
			}
		}
	}
	return failures
}
