package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A client's slot is the number in its TUN's name, so the kernel hands slots
// out and takes them back. A slot owns 256 tables and every maxSlots-th rule priority.
const (
	maxSlots      = 40
	firstTable    = 0x68750000
	firstPriority = 20000
	ruleProtocol  = 0x68
	clientGroup   = 0x687563
)

// TunnelRoutes sends a client's traffic into its TUN, sparing sockets that
// MarkSocket marked. The routes live in tables of their own, which marked
// packets skip. For all other packets the longest prefix still wins, whether it
// is the host's or a tunnel's: for each length in use, one rule tries the
// host's longer routes, and the next the tunnel's.
type TunnelRoutes struct {
	tun  *TUN
	slot int

	mu       sync.Mutex
	settings *Settings // nil once closed
	routes   map[netip.Prefix]bool
}

// NewTunnelRoutes starts with no routes, and removes what killed clients left behind.
func NewTunnelRoutes(tun *TUN) (*TunnelRoutes, error) {
	slot, ok := slotOf(tun.Name())
	if !ok {
		return nil, fmt.Errorf("a host can have %d tunnels; close one first", maxSlots)
	}
	settings, err := OpenSettings("smartvpn_saved_client")
	if err != nil {
		return nil, err
	}
	r := &TunnelRoutes{tun: tun, slot: slot, settings: settings, routes: map[netip.Prefix]bool{}}
	err = settings.Locked(func() error {
		if _, err := r.sweep(); err != nil {
			return err
		}
		if err := tun.SetGroup(clientGroup); err != nil {
			return err
		}
		strict, err := r.hasStrictPathFilter()
		if err != nil {
			return err
		}
		return markReplies(settings, strict)
	})
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// Set replaces the routes. Traffic that both sets cover never leaves the tunnel meanwhile.
// IPv6 that the tunnel cannot carry is made unreachable, so set the addresses first.
func (r *TunnelRoutes) Set(networks []netip.Prefix) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.settings == nil {
		return errors.New("the tunnel's routes are closed")
	}
	routes, rules := map[netip.Prefix]bool{}, map[ruleID]bool{}
	for _, network := range networks {
		if network = network.Masked(); !r.refuses(network) {
			if err := r.tun.addRoute(network, r.tableFor(network)); err != nil {
				return err
			}
			routes[network], r.routes[network] = true, true
		}
		for _, rule := range r.rulesFor(network) {
			if rules[idOf(rule)] {
				continue
			}
			rules[idOf(rule)] = true
			// A kernel without IPv6 has none to leak.
			if err := r.tun.netlink.RuleAdd(rule); ignore(ignore(err, unix.EEXIST), unix.EAFNOSUPPORT) != nil {
				return fmt.Errorf("add the routing rule for %s: %w", network, err)
			}
		}
	}
	for network := range r.routes {
		if !routes[network] {
			if err := r.tun.removeRoute(network, r.tableFor(network)); err != nil {
				return err
			}
			delete(r.routes, network)
		}
	}
	return r.removeRules(func(slot int, id ruleID) bool { return slot == r.slot && !rules[id] })
}

// Close undoes everything. Call it before closing the TUN.
func (r *TunnelRoutes) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.settings == nil {
		return nil
	}
	err := r.settings.Locked(func() error {
		others, err := r.sweep()
		if err != nil {
			return err
		}
		for network := range r.routes {
			err = errors.Join(err, r.tun.removeRoute(network, r.tableFor(network)))
		}
		err = errors.Join(err, ignore(r.tun.SetGroup(0), unix.ENODEV))
		if others == 0 {
			err = errors.Join(err, unmarkReplies(r.settings))
		}
		return err
	})
	err = errors.Join(err, r.settings.Close())
	r.settings = nil
	return err
}

// refuses reports whether traffic to the network must fail at once, for want of a way through the tunnel.
func (r *TunnelRoutes) refuses(network netip.Prefix) bool {
	return !r.tun.carries(network) || network.Addr().Is6() && network.Bits() == 0 && !r.tun.hasAddress6.Load()
}

// ruleID has no table if the rule refuses.
type ruleID struct{ family, priority, table int }

func idOf(rule *netlink.Rule) ruleID { return ruleID{rule.Family, rule.Priority, rule.Table} }

// tableFor gives each prefix length a table, so that its rule finds no shorter route.
func (r *TunnelRoutes) tableFor(network netip.Prefix) int {
	return firstTable + r.slot<<8 + network.Bits()
}

func (r *TunnelRoutes) rulesFor(network netip.Prefix) [2]*netlink.Rule {
	host := netlink.NewRule()
	host.Family = unix.AF_INET6
	if network.Addr().Is4() {
		host.Family = unix.AF_INET
	}
	host.Protocol, host.Mark, host.Invert = ruleProtocol, carrierMark, true
	host.Priority = firstPriority + (128-network.Bits())*2*maxSlots + r.slot
	host.Table, host.SuppressPrefixlen = unix.RT_TABLE_MAIN, network.Bits()

	tunnel := *host
	tunnel.Priority += maxSlots
	tunnel.Table, tunnel.SuppressPrefixlen = r.tableFor(network), -1
	if r.refuses(network) {
		tunnel.Table, tunnel.Type = unix.RT_TABLE_UNSPEC, unix.FR_ACT_UNREACHABLE
	}
	return [2]*netlink.Rule{host, &tunnel}
}

// sweep removes all rules but those of other running clients, and counts those clients.
func (r *TunnelRoutes) sweep() (others int, err error) {
	links, err := r.tun.Links()
	if err != nil {
		return 0, err
	}
	var running []int
	for _, link := range links {
		if slot, ok := slotOf(link.Attrs().Name); ok && slot != r.slot && link.Attrs().Group == clientGroup {
			running = append(running, slot)
		}
	}
	return len(running), r.removeRules(func(slot int, _ ruleID) bool { return !slices.Contains(running, slot) })
}

func (r *TunnelRoutes) removeRules(unwanted func(slot int, id ruleID) bool) error {
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		rules, err := Dump(func() ([]netlink.Rule, error) { return r.tun.netlink.RuleList(family) })
		if ignore(err, unix.EAFNOSUPPORT) != nil {
			return fmt.Errorf("list the routing rules: %w", err)
		}
		// Last first: a tunnel's rule must not outlive the one that spares the host's networks.
		for _, listed := range slices.Backward(rules) {
			if listed.Protocol != ruleProtocol || listed.Mark != carrierMark ||
				!unwanted((listed.Priority-firstPriority)%maxSlots, ruleID{family, listed.Priority, listed.Table}) {
				continue
			}
			rule := netlink.NewRule()
			rule.Family, rule.Priority, rule.Protocol = family, listed.Priority, ruleProtocol
			if rule.Table = listed.Table; rule.Table == unix.RT_TABLE_UNSPEC {
				rule.Type = unix.FR_ACT_UNREACHABLE
			}
			if err := r.tun.netlink.RuleDel(rule); ignore(err, unix.ENOENT) != nil {
				return fmt.Errorf("remove the routing rule %d: %w", rule.Priority, err)
			}
		}
	}
	return nil
}

func (r *TunnelRoutes) hasStrictPathFilter() (bool, error) {
	links, err := r.tun.Links()
	devices := []string{"all", "default"}
	for _, link := range links {
		devices = append(devices, link.Attrs().Name)
	}
	return slices.ContainsFunc(devices, func(device string) bool {
		mode, _ := r.settings.Original("net/ipv4/conf/" + device + "/rp_filter")
		return mode == "1"
	}), err
}

func slotOf(device string) (int, bool) {
	number, ok := strings.CutPrefix(device, namePrefix)
	slot, err := strconv.Atoi(number)
	return slot, ok && err == nil && slot < maxSlots
}
