package gateway

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smartvpn/internal/hostnet"
)

// family names the sysctls of one IP version.
type family struct {
	number byte
	master string // writing it overwrites the switch of every device
	conf   string
	// deviceSwitch lets one device forward while master is off.
	deviceSwitch string
}

func families() []family {
	return []family{
		{unix.NFPROTO_IPV4, "net/ipv4/ip_forward", "net/ipv4/conf/", "/forwarding"},
		{unix.NFPROTO_IPV6, "net/ipv6/conf/all/forwarding", "net/ipv6/conf/", "/force_forwarding"},
	}
}

func familyOf(addr netip.Addr) byte {
	if addr.Is4() {
		return unix.NFPROTO_IPV4
	}
	return unix.NFPROTO_IPV6
}

// forwardingPlan is what turning forwarding on takes.
type forwardingPlan struct {
	keep     []string // in the order of restoring
	changes  []sysctl
	closures []closure
}

type sysctl struct{ key, value string }

// add plans for one family. One that this hub does not use is closed all the
// same if it was off, because another hub may turn it on and then leave.
func (p *forwardingPlan) add(s *hostnet.Settings, f family, links []netlink.Link, used bool) {
	was := func(key, value string) bool {
		original, err := s.Original(key)
		return err == nil && original == value
	}
	if !was(f.master, "0") {
		return
	}
	devices := []string{"default"}
	closed := closure{family: f.number}
	// Once forwarding is on, a device that the record lacks shows only our own change.
	untouched := s.Is(f.master, "0")
	for _, link := range links {
		name := link.Attrs().Name
		if key := f.conf + name + f.deviceSwitch; was(key, "1") && (untouched || s.Kept(key)) {
			closed.routing = append(closed.routing, name)
		}
		if !isGateway(link) {
			devices = append(devices, name)
		}
	}
	p.closures = append(p.closures, closed)
	if !used || !untouched {
		return
	}

	p.keep = append(p.keep, f.master)
	if f.number == unix.NFPROTO_IPV4 {
		p.keep = append(p.keep, f.conf+"all/accept_redirects") // the kernel ties it to the master
	}
	for _, device := range devices {
		conf := f.conf + device
		for _, key := range []string{conf + "/forwarding", conf + f.deviceSwitch} {
			if was(key, "1") {
				p.keep = append(p.keep, key)
			}
		}
		// With 1, a forwarding host ignores advertisements and forgets the routers that it knew.
		if f.number == unix.NFPROTO_IPV6 && was(conf+"/accept_ra", "1") && was(conf+"/forwarding", "0") {
			p.keep = append(p.keep, conf+"/accept_ra")
			p.changes = append(p.changes, sysctl{conf + "/accept_ra", "2"})
		}
	}
	p.changes = append(p.changes, sysctl{f.master, "1"})
}
