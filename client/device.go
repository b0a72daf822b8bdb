package client

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

	"smartvpn/internal/hostnet"
	"smartvpn/transport"
)

// hubDomain holds the names that only the hub's resolver knows.
const hubDomain = "hub.internal"

// device is the machine's end of the tunnel. It outlives connections, so that
// the flows inside survive a reconnect.
type device interface {
	Name() string
	// Read waits for packets, which are valid until the next call.
	Read() ([]transport.Packet, error)
	Write([]transport.Packet) error
	// Configure makes addresses, routes, DNS and MTU those of the grant.
	Configure(transport.Grant) error
	// Close undoes every change to the machine, and makes Read return.
	Close() error
}

type tunDevice struct {
	*hostnet.TUN
	routes   *hostnet.TunnelRoutes
	resolver *hostnet.Resolver
}

func openTUN() (*tunDevice, error) {
	tun, err := hostnet.OpenTUN(defaultMTU)
	if err != nil {
		return nil, err
	}
	routes, err := hostnet.NewTunnelRoutes(tun)
	if err != nil {
		return nil, errors.Join(err, tun.Close())
	}
	resolver, err := hostnet.NewResolver(tun)
	if err != nil {
		return nil, errors.Join(err, routes.Close(), tun.Close())
	}
	return &tunDevice{tun, routes, resolver}, nil
}

func (d *tunDevice) Configure(grant transport.Grant) error {
	if err := d.SetMTU(grant.MTU); err != nil {
		return fmt.Errorf("setting the MTU: %w", err)
	}
	if err := d.SetAddresses(grant.Addresses); err != nil {
		return fmt.Errorf("setting addresses: %w", err)
	}
	routes, full := grant.Routes, isFullTunnel(grant.Routes)
	if allIPv6 := netip.PrefixFrom(netip.IPv6Unspecified(), 0); full && !slices.Contains(routes, allIPv6) {
		// Otherwise every site that has IPv6 would be reached outside the tunnel.
		routes = append(slices.Clone(routes), allIPv6)
	}
	if err := d.routes.Set(routes); err != nil {
		return fmt.Errorf("setting routes: %w", err)
	}
	servers, domains := splitDNS(grant.DNS)
	all := full || !isHubResolver(grant, servers)
	if err := d.resolver.Set(servers, domains, all); err != nil && all {
		return fmt.Errorf("setting DNS: %w", err)
	} else if err != nil {
		// No query goes where it should not, so the tunnel is still of use.
		slog.Warn("the hub's names will not resolve", "error", err)
	}
	return nil
}

// isFullTunnel reports whether the routes cover all of IPv4, whole or in halves.
func isFullTunnel(routes []netip.Prefix) bool {
	covers := func(addr netip.Addr) bool {
		return slices.ContainsFunc(routes, func(route netip.Prefix) bool { return route.Bits() <= 1 && route.Contains(addr) })
	}
	return covers(netip.IPv4Unspecified()) && covers(netip.AddrFrom4([4]byte{128}))
}

// splitDNS sorts a grant's DNS list, and leaves out what is neither a server nor a domain.
func splitDNS(entries []string) (servers []netip.Addr, domains []string) {
	for _, entry := range entries {
		if addr, err := netip.ParseAddr(entry); err == nil && hostnet.IsDNSServer(addr) {
			servers = append(servers, addr)
		} else if hostnet.IsSearchDomain(entry) {
			domains = append(domains, entry)
		}
	}
	return servers, domains
}

// isHubResolver tells the hub's default DNS list from one that its operator chose.
func isHubResolver(grant transport.Grant, servers []netip.Addr) bool {
	return len(servers) == 1 && slices.Contains(grant.DNS, hubDomain) &&
		slices.ContainsFunc(grant.Addresses, func(own netip.Prefix) bool {
			// An address without its subnet says nothing of where the hub is.
			return own.IsSingleIP() || own.Masked().Addr().Next() == servers[0]
		})
}

func (d *tunDevice) Close() error {
	return errors.Join(d.resolver.Close(), d.routes.Close(), d.TUN.Close())
}
