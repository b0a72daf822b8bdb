// Package plan decides what a client changes on macOS and Windows. Start with
// Routes for what to route and Outside for the way round the tunnel; Darwin and
// Windows spell the commands. It touches nothing, so it is tested on any system.
package plan

import (
	"net/netip"
	"slices"
)

// Route is an entry of the host's routing table.
type Route struct {
	Network netip.Prefix
	// Index is the interface's.
	Index int
	// Metric decides between routes of one length: the lowest wins, then the first.
	Metric uint64
	// Tunnel is set if the interface may be a client's TUN.
	Tunnel bool
}

// Routes returns what to add to table so that networks go into the interface of
// that index. A default route, or one that another interface has, is added as
// its two halves, which win without replacing anything.
func Routes(networks []netip.Prefix, table []Route, index int) []netip.Prefix {
	taken := map[netip.Prefix]bool{}
	for _, route := range table {
		if route.Index != index {
			taken[route.Network] = true
		}
	}
	var routes []netip.Prefix
	for _, network := range networks {
		network = network.Masked()
		if network.IsSingleIP() || network.Bits() > 0 && !taken[network] {
			routes = append(routes, network)
			continue
		}
		// A half that the host has is a longer route of its own, and stays so.
		routes = append(routes, slices.DeleteFunc(halves(network), func(half netip.Prefix) bool { return taken[half] })...)
	}
	slices.SortFunc(routes, netip.Prefix.Compare)
	return slices.Compact(routes)
}

func halves(network netip.Prefix) []netip.Prefix {
	bits := network.Bits()
	raw := network.Addr().AsSlice()
	raw[bits/8] |= 0x80 >> (bits % 8)
	upper, _ := netip.AddrFromSlice(raw)
	return []netip.Prefix{netip.PrefixFrom(network.Addr(), bits+1), netip.PrefixFrom(upper, bits+1)}
}

// Outside returns the interface that would reach destination if there were no
// tunnels. For an unspecified address, that is the default route's.
func Outside(table []Route, destination netip.Addr) (index int, ok bool) {
	destination = destination.Unmap().WithZone("")
	var best Route
	for _, route := range table {
		bits := route.Network.Bits()
		if route.Tunnel || !route.Network.Contains(destination) || destination.IsUnspecified() && bits > 0 {
			continue
		}
		if !ok || bits > best.Network.Bits() || bits == best.Network.Bits() && route.Metric < best.Metric {
			best, ok = route, true
		}
	}
	return best.Index, ok
}

// Installed is a set of routes or addresses that the host has been given.
type Installed map[netip.Prefix]bool

// Replace adds what is missing before it removes the rest, so that traffic which
// both sets cover never leaves the tunnel. After an error the set is still true.
func (s Installed) Replace(wanted []netip.Prefix, add, remove func(netip.Prefix) error) error {
	keep := map[netip.Prefix]bool{}
	for _, prefix := range wanted {
		if !s[prefix] {
			if err := add(prefix); err != nil {
				return err
			}
		}
		s[prefix], keep[prefix] = true, true
	}
	for prefix := range s {
		if !keep[prefix] {
			if err := remove(prefix); err != nil {
				return err
			}
			delete(s, prefix)
		}
	}
	return nil
}
