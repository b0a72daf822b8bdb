package plan

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Command is a program of the system and its arguments. No shell reads it.
type Command []string

// Darwin spells macOS commands for the interface of this name.
type Darwin string

// MTU sets the interface's MTU and brings it up.
func (d Darwin) MTU(mtu int, _ bool) []Command {
	return []Command{{"/sbin/ifconfig", string(d), "mtu", strconv.Itoa(mtu), "up"}}
}

// AddAddress adds an address, with no route to its subnet.
func (d Darwin) AddAddress(address netip.Addr) Command {
	if address.Is4() {
		// A point-to-point interface wants an address for the far end too.
		return Command{"/sbin/ifconfig", string(d), "inet", address.String() + "/32", address.String(), "alias"}
	}
	return Command{"/sbin/ifconfig", string(d), "inet6", address.String() + "/128", "alias"}
}

// RemoveAddress undoes AddAddress.
func (d Darwin) RemoveAddress(address netip.Addr) Command {
	return Command{"/sbin/ifconfig", string(d), inet(address), address.String(), "-alias"}
}

// AddRoute routes a network into the interface.
func (d Darwin) AddRoute(network netip.Prefix) Command { return d.route("add", network) }

// RemoveRoute undoes AddRoute.
func (d Darwin) RemoveRoute(network netip.Prefix) Command { return d.route("delete", network) }

func (d Darwin) route(verb string, network netip.Prefix) Command {
	return Command{"/sbin/route", "-q", "-n", verb, "-" + inet(network.Addr()), network.String(), "-interface", string(d)}
}

func inet(address netip.Addr) string {
	if address.Is4() {
		return "inet"
	}
	return "inet6"
}

// DNSKey names the interface's entry in the system's dynamic store.
func (d Darwin) DNSKey() string { return "State:/Network/Service/hub-" + string(d) + "/DNS" }

// DNS is input for scutil that sends look-ups under domains, or all of them, to
// servers. The entry is temporary: it lasts while that scutil runs.
func (d Darwin) DNS(servers []netip.Addr, domains []string, all bool) (string, error) {
	if err := CheckDomains(domains); err != nil {
		return "", err
	}
	lines := []string{"d.init", "d.add ServerAddresses *"}
	for _, server := range servers {
		lines[1] += " " + server.WithZone("").String()
	}
	if len(domains) > 0 {
		lines = append(lines, "d.add SearchDomains * "+strings.Join(domains, " "))
	}
	if all {
		domains = slices.Concat([]string{`""`}, domains) // the empty domain matches every name
	}
	lines = append(lines, "d.add SupplementalMatchDomains * "+strings.Join(domains, " "), "add "+d.DNSKey()+" temporary")
	return strings.Join(lines, "\n") + "\n", nil
}

// CheckDomains refuses a domain that could be read as anything but one name.
func CheckDomains(domains []string) error {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
	for _, domain := range domains {
		if domain == "" || len(domain) > 253 || strings.Trim(domain, allowed) != "" {
			return fmt.Errorf("%q is not a DNS domain; correct the hub's --dns", domain)
		}
	}
	return nil
}

// Windows spells netsh commands for the interface of this index.
type Windows int

// MTU sets the interface's MTU, and the metric that makes its DNS servers the first choice.
func (w Windows) MTU(mtu int, hasIPv6 bool) []Command {
	var commands []Command
	for _, family := range families(hasIPv6) {
		commands = append(commands, netsh(family, "set", "interface", w.is("interface"), "mtu="+strconv.Itoa(mtu),
			"metric=1", "dadtransmits=0", "routerdiscovery=disabled", "store=active"))
	}
	return commands
}

// AddAddress adds an address, with no route to its subnet.
func (w Windows) AddAddress(address netip.Addr) Command {
	if address.Is4() {
		return netsh("ipv4", "add", "address", w.is("name"), "address="+address.String(), "mask=255.255.255.255", "store=active")
	}
	return netsh("ipv6", "add", "address", w.is("interface"), "address="+address.String()+"/128", "store=active")
}

// RemoveAddress undoes AddAddress.
func (w Windows) RemoveAddress(address netip.Addr) Command {
	if address.Is4() {
		return netsh("ipv4", "delete", "address", w.is("name"), "address="+address.String(), "store=active")
	}
	return netsh("ipv6", "delete", "address", w.is("interface"), "address="+address.String(), "store=active")
}

// AddRoute routes a network into the interface.
func (w Windows) AddRoute(network netip.Prefix) Command {
	return netsh(ipv(network.Addr()), "add", "route", "prefix="+network.String(), w.is("interface"), "metric=1", "store=active")
}

// RemoveRoute undoes AddRoute.
func (w Windows) RemoveRoute(network netip.Prefix) Command {
	return netsh(ipv(network.Addr()), "delete", "route", "prefix="+network.String(), w.is("interface"), "store=active")
}

// DNS replaces the interface's DNS servers.
func (w Windows) DNS(servers []netip.Addr, hasIPv6 bool) []Command {
	var commands []Command
	for _, family := range families(hasIPv6) {
		commands = append(commands, netsh(family, "set", "dnsservers", w.is("name"), "source=static", "address=none", "register=none", "validate=no"))
		for _, server := range servers {
			if ipv(server) == family {
				commands = append(commands, netsh(family, "add", "dnsservers", w.is("name"), "address="+server.WithZone("").String(), "validate=no"))
			}
		}
	}
	return commands
}

func (w Windows) is(parameter string) string { return parameter + "=" + strconv.Itoa(int(w)) }

func netsh(words ...string) Command { return append(Command{"netsh.exe", "interface"}, words...) }

func ipv(address netip.Addr) string {
	if address.Is4() {
		return "ipv4"
	}
	return "ipv6"
}

func families(hasIPv6 bool) []string {
	if hasIPv6 {
		return []string{"ipv4", "ipv6"}
	}
	return []string{"ipv4"}
}
