package hostnet

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	minIPv6MTU = 1280
	// routeMetric makes the TUN's routes yield to an equal route that the host gains later.
	routeMetric = 1 << 20
	noLinkLocal = 1 // IN6_ADDR_GEN_MODE_NONE
)

func (t *TUN) bringUp(name string, mtu int) (err error) {
	if t.netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	if t.link, err = t.netlink.LinkByName(name); err != nil {
		return err
	}
	if err := t.SetMTU(mtu); err != nil {
		return err
	}
	if t.offload && t.netlink.LinkSetGSOMaxSize(t.link, gsoMaxSize) != nil {
		// Super-packets that cannot be capped would not fit a frame.
		if err := t.stopSegmentOffload(); err != nil {
			return err
		}
	}
	disabled, err := os.ReadFile(sysctlRoot + "net/ipv6/conf/" + name + "/disable_ipv6")
	if t.hasIPv6 = err == nil && strings.TrimSpace(string(disabled)) == "0"; t.hasIPv6 {
		// A failure costs only a few solicitations. /proc/sys is read-only in many containers.
		_ = t.netlink.LinkSetIP6AddrGenMode(t.link, noLinkLocal)
		_ = os.WriteFile(sysctlRoot+"net/ipv6/conf/"+name+"/accept_ra", []byte("0"), 0)
	}
	// Multicast would bring listener reports.
	if err := t.netlink.LinkSetMulticastOff(t.link); err != nil {
		return err
	}
	// Otherwise replacing the IPv4 address by a neighbouring one removes both.
	_ = os.WriteFile(sysctlRoot+"net/ipv4/conf/"+name+"/promote_secondaries", []byte("1"), 0)
	return t.netlink.LinkSetUp(t.link)
}

func (t *TUN) stopSegmentOffload() (err error) {
	controlErr := t.raw.Control(func(fd uintptr) { err = unix.IoctlSetInt(int(fd), unix.TUNSETOFFLOAD, unix.TUN_F_CSUM) })
	return errors.Join(controlErr, err)
}

// removeLink does not leave the removal to the descriptor, which a child
// process holds open between fork and exec.
func (t *TUN) removeLink() error {
	if t.netlink == nil {
		return nil
	}
	defer t.netlink.Close()
	if t.link == nil {
		return nil
	}
	return ignore(t.netlink.LinkDel(t.link), unix.ENODEV)
}

// Name returns the device's name.
func (t *TUN) Name() string { return t.file.Name() }

// Index returns the device's index. Unlike its name, the next device does not reuse it.
func (t *TUN) Index() int { return t.link.Attrs().Index }

// HasIPv6 reports whether the device takes IPv6 addresses and routes; if not, they are skipped.
func (t *TUN) HasIPv6() bool { return t.hasIPv6 && t.link.Attrs().MTU >= minIPv6MTU }

// SetMTU changes the device's MTU.
func (t *TUN) SetMTU(mtu int) error {
	if err := t.netlink.LinkSetMTU(t.link, mtu); err != nil {
		return fmt.Errorf("set the MTU of %s to %d: %w", t.Name(), mtu, err)
	}
	t.link.Attrs().MTU = mtu
	return nil
}

// SetGroup puts the device in a group, which firewall rules can match.
func (t *TUN) SetGroup(group int) error { return t.netlink.LinkSetGroup(t.link, group) }

// SetAddresses replaces the device's addresses. They are usable at once.
func (t *TUN) SetAddresses(addresses []netip.Prefix) error {
	old, err := Dump(func() ([]netlink.Addr, error) { return t.netlink.AddrList(t.link, netlink.FAMILY_ALL) })
	if err != nil {
		return fmt.Errorf("list the addresses of %s: %w", t.Name(), err)
	}
	// IPv4 routes go with the last address, so the old ones leave last. IPv6 cannot
	// hold an address twice with different lengths, so there they leave first.
	removeOld := func(is4 bool) error {
		for _, a := range old {
			if p := prefixOf(a.IPNet); p.Addr().Is4() == is4 && !slices.Contains(addresses, p) {
				if err := t.netlink.AddrDel(t.link, &a); ignore(err, unix.EADDRNOTAVAIL) != nil {
					return fmt.Errorf("remove %s from %s: %w", p, t.Name(), err)
				}
			}
		}
		return nil
	}
	if err := removeOld(false); err != nil {
		return err
	}
	for _, p := range addresses {
		if !t.carries(p) {
			continue
		}
		if err := t.netlink.AddrReplace(t.link, &netlink.Addr{IPNet: ipNet(p), Flags: unix.IFA_F_NODAD}); err != nil {
			return fmt.Errorf("give %s the address %s: %w", t.Name(), p, err)
		}
	}
	t.hasAddress6.Store(slices.ContainsFunc(addresses, func(p netip.Prefix) bool { return p.Addr().Is6() }))
	return removeOld(true)
}

// AddRoute routes a network into the device, in the main table. Adding it again does nothing.
func (t *TUN) AddRoute(network netip.Prefix) error { return t.addRoute(network, unix.RT_TABLE_MAIN) }

// RemoveRoute undoes AddRoute. Removing an absent route does nothing.
func (t *TUN) RemoveRoute(network netip.Prefix) error {
	return t.removeRoute(network, unix.RT_TABLE_MAIN)
}

func (t *TUN) addRoute(network netip.Prefix, table int) error {
	if !t.carries(network) {
		return nil
	}
	if err := t.netlink.RouteReplace(t.route(network, table)); err != nil {
		return fmt.Errorf("route %s to %s: %w", network, t.Name(), err)
	}
	return nil
}

func (t *TUN) removeRoute(network netip.Prefix, table int) error {
	if !t.carries(network) {
		return nil
	}
	if err := t.netlink.RouteDel(t.route(network, table)); ignore(err, unix.ESRCH) != nil {
		return fmt.Errorf("remove the route of %s to %s: %w", network, t.Name(), err)
	}
	return nil
}

func (t *TUN) route(network netip.Prefix, table int) *netlink.Route {
	return &netlink.Route{
		LinkIndex: t.Index(), Dst: ipNet(network.Masked()), Table: table,
		Scope: netlink.SCOPE_LINK, Priority: routeMetric,
	}
}

func (t *TUN) carries(p netip.Prefix) bool { return p.Addr().Is4() || t.HasIPv6() }

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func prefixOf(n *net.IPNet) netip.Prefix {
	addr, _ := netip.AddrFromSlice(n.IP)
	ones, bits := n.Mask.Size()
	if bits == 32 {
		addr = addr.Unmap()
	}
	return netip.PrefixFrom(addr, ones)
}

func ignore(err, harmless error) error {
	if errors.Is(err, harmless) {
		return nil
	}
	return err
}

// Dump repeats a netlink listing that a concurrent change has interrupted.
func Dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

// Retire takes the device down and out of its group, ahead of Close.
func (t *TUN) Retire() error {
	return errors.Join(ignore(t.netlink.LinkSetDown(t.link), unix.ENODEV), ignore(t.SetGroup(0), unix.ENODEV))
}
