package hostnet

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"golang.org/x/net/route"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"

	"smartvpn/internal/hostnet/plan"
)

type commands = plan.Darwin

// tunPrefix alone asks the kernel for the next free number.
const tunPrefix = "utun"

func programPath(program string) (string, error) { return program, nil }

func (t *TUN) create(mtu int) (err error) {
	if t.device, err = tun.CreateTUN(tunPrefix, mtu); err != nil {
		return &UnavailableError{err, "run this with sudo"}
	}
	if t.name, err = t.device.Name(); err != nil {
		return errors.Join(err, t.device.Close())
	}
	link, err := net.InterfaceByName(t.name)
	if err != nil {
		return errors.Join(err, t.device.Close())
	}
	t.index, t.commands, t.hasIPv6 = link.Index, plan.Darwin(t.name), true
	return nil
}

// bindToInterface prefers the IPv4 route's interface, since a socket has one for both families.
func bindToInterface(fd uintptr, isIPv6 bool, index4, index6 int) error {
	if isIPv6 {
		return unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_BOUND_IF, cmp.Or(index4, index6))
	}
	return unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_BOUND_IF, index4)
}

func routingTable() ([]plan.Route, error) {
	links, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("list the host's interfaces: %w", err)
	}
	tunnels := map[int]bool{}
	for _, link := range links {
		tunnels[link.Index] = strings.HasPrefix(link.Name, tunPrefix)
	}
	dump, err := route.FetchRIB(unix.AF_UNSPEC, route.RIBTypeRoute, 0)
	if err != nil {
		return nil, fmt.Errorf("list the host's routes: %w", err)
	}
	messages, err := route.ParseRIB(route.RIBTypeRoute, dump)
	if err != nil {
		return nil, fmt.Errorf("read the host's routes: %w", err)
	}
	var table []plan.Route
	for _, message := range messages {
		m, ok := message.(*route.RouteMessage)
		if !ok || m.Flags&unix.RTF_UP == 0 || m.Flags&unix.RTF_WASCLONED != 0 || len(m.Addrs) <= unix.RTAX_NETMASK {
			continue
		}
		destination := addressOf(m.Addrs[unix.RTAX_DST])
		if !destination.IsValid() {
			continue
		}
		bits := destination.BitLen()
		if m.Flags&unix.RTF_HOST == 0 {
			bits, _ = net.IPMask(addressOf(m.Addrs[unix.RTAX_NETMASK]).AsSlice()).Size()
		}
		if bits == 0 && !destination.IsUnspecified() {
			continue // an unreadable mask must not pass for a default route
		}
		entry := plan.Route{Network: netip.PrefixFrom(destination, bits).Masked(), Index: m.Index, Tunnel: tunnels[m.Index]}
		if m.Flags&unix.RTF_IFSCOPE != 0 {
			entry.Metric = 1 // the primary interface's routes are the unscoped ones
		}
		table = append(table, entry)
	}
	return table, nil
}

func addressOf(address route.Addr) netip.Addr {
	switch a := address.(type) {
	case *route.Inet4Addr:
		return netip.AddrFrom4(a.IP)
	case *route.Inet6Addr:
		return netip.AddrFrom16(a.IP)
	}
	return netip.Addr{}
}
