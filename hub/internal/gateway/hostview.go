package gateway

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// hostView is the host's addresses, each with its subnet, as any user can read
// them on any system. Loopback and link-local ones are left out.
type hostView struct{ networks []netip.Prefix }

func readHostView() (*hostView, error) {
	addresses, err := net.InterfaceAddrs()
	if err != nil {
		return nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	view := new(hostView)
	for _, address := range addresses {
		if network, err := netip.ParsePrefix(address.String()); err == nil && network.Addr().IsGlobalUnicast() {
			view.networks = append(view.networks, network)
		}
	}
	return view, nil
}

func (v *hostView) addresses() (addrs []netip.Addr) {
	for _, network := range v.networks {
		addrs = append(addrs, network.Addr())
	}
	return addrs
}

func (v *hostView) has(addr netip.Addr) bool {
	return slices.ContainsFunc(v.networks, func(network netip.Prefix) bool { return network.Addr() == addr })
}

// standIn returns the host's first address of that family, or else of the other.
func (v *hostView) standIn(like netip.Addr) netip.Addr {
	if len(v.networks) == 0 {
		return netip.Addr{}
	}
	same := slices.IndexFunc(v.networks, func(network netip.Prefix) bool { return network.Addr().Is4() == like.Is4() })
	return v.networks[max(same, 0)].Addr()
}

// isBroadcast finds what a kernel would not forward, but a socket would send.
func (v *hostView) isBroadcast(addr netip.Addr) bool {
	return addr.Is4() && slices.ContainsFunc(v.networks, func(network netip.Prefix) bool {
		hostBits := ^uint32(0) >> network.Bits()
		return network.Contains(addr) && network.Bits() < 31 && binary.BigEndian.Uint32(addr.AsSlice())&hostBits == hostBits
	})
}

func (v *hostView) checkRoute(network netip.Prefix) error {
	for _, own := range v.networks {
		if own.Overlaps(network) {
			return fmt.Errorf("subnet %s overlaps the hub host's own network %s; choose another range", network, own.Masked())
		}
	}
	return nil
}

// CheckHostNetworks is Gateway.CheckRoute for when no gateway runs.
func CheckHostNetworks(network netip.Prefix) error {
	view, err := readHostView()
	if err != nil {
		return err
	}
	return view.checkRoute(network)
}
