package doctor

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"smartvpn/hub/internal/gateway"
	"smartvpn/internal/hostnet"
)

// The name and group that the gateway gives its device.
const (
	tunnelPrefix = "hub"
	tunnelGroup  = gateway.DeviceGroup
)

// device is a network device of the host.
type device struct {
	name         string
	index, group uint32
}

func (d device) String() string { return d.name }

// network is one that the host is attached to or has a route to.
type network struct {
	prefix   netip.Prefix
	device   device
	attached bool
	// own is the host's address in it, if it has one.
	own netip.Addr
}

// host is the network around the hub, without the hub's own device.
type host struct {
	// tunnel is the hub's device, or the one that it would get.
	tunnel   device
	networks []network
}

func readHost(hub Hub) (*host, error) {
	links, err := hostnet.Dump(netlink.LinkList)
	if err != nil {
		return nil, err
	}
	addresses, err := hostnet.Dump(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, err
	}
	routes, err := hostnet.Dump(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, err
	}
	devices := map[int]device{}
	for _, link := range links {
		a := link.Attrs()
		devices[a.Index] = device{a.Name, uint32(a.Index), a.Group}
	}
	h := &host{tunnel: nextTunnel(links)}
	for _, address := range addresses {
		prefix, on := prefixOf(address.IPNet), devices[address.LinkIndex]
		if hub.Serving && hub.Gateway == modeTUN && on.group == tunnelGroup && slices.Contains(hub.Addresses, prefix) {
			h.tunnel = on
		}
		h.networks = append(h.networks, network{prefix.Masked(), on, true, prefix.Addr()})
	}
	for _, route := range routes {
		if len(route.MultiPath) > 0 {
			route.LinkIndex = route.MultiPath[0].LinkIndex
		}
		if route.Dst != nil {
			h.networks = append(h.networks, network{prefix: prefixOf(route.Dst), device: devices[route.LinkIndex]})
		}
		if router, ok := netip.AddrFromSlice(route.Gw); ok {
			router = router.Unmap()
			h.networks = append(h.networks, network{prefix: netip.PrefixFrom(router, router.BitLen()), device: devices[route.LinkIndex], attached: true})
		}
	}
	h.networks = slices.DeleteFunc(h.networks, func(n network) bool { return n.device == h.tunnel })
	return h, nil
}

// nextTunnel names the device as the kernel will: by the first free number.
func nextTunnel(links []netlink.Link) device {
	for i := 0; ; i++ {
		name := fmt.Sprint(tunnelPrefix, i)
		if !slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Name == name }) {
			return device{name: name, group: tunnelGroup}
		}
	}
}

func prefixOf(n *net.IPNet) netip.Prefix {
	addr, _ := netip.AddrFromSlice(n.IP)
	bits, size := n.Mask.Size()
	if size == 32 {
		addr = addr.Unmap()
	}
	return netip.PrefixFrom(addr, bits)
}

// collision judges as the gateway does: a part of a wider route is free to take.
func (h *host) collision(prefix netip.Prefix) (network, bool) {
	for _, other := range h.networks {
		if other.prefix.Overlaps(prefix) && (other.attached || other.prefix.Bits() >= prefix.Bits()) {
			return other, true
		}
	}
	return network{}, false
}

// freeSubnet suggests a private network in the family of like.
func (h *host) freeSubnet(like netip.Prefix) string {
	for i := 78; i < 256; i++ {
		text := fmt.Sprintf("10.%d.0.0/16", i)
		if like.Addr().Is6() {
			text = fmt.Sprintf("fd77:%x::/64", i)
		}
		if _, taken := h.collision(netip.MustParsePrefix(text)); !taken {
			return text
		}
	}
	return "CIDR"
}

// exits lists the host's networks of one family, those with a default route first.
func (h *host) exits(is6 bool) []network {
	var outer, inner []network
	for _, n := range h.networks {
		switch {
		case !n.own.IsGlobalUnicast() || n.own.Is6() != is6:
		case h.leadsOut(n):
			outer = append(outer, n)
		default:
			inner = append(inner, n)
		}
	}
	return append(outer, inner...)
}

func (h *host) leadsOut(n network) bool {
	return slices.ContainsFunc(h.networks, func(route network) bool {
		return route.prefix.Bits() == 0 && route.device == n.device && route.prefix.Addr().Is6() == n.own.Is6()
	})
}
