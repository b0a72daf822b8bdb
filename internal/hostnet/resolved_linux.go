package hostnet

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
)

const (
	resolvedFolder  = "/run/systemd/resolve"
	resolvedServers = resolvedFolder + "/resolv.conf"
)

func resolvedRuns() bool {
	_, err := os.Stat(resolvedServers)
	return err == nil
}

// usesResolvedStub reports whether every query goes to systemd-resolved.
func (c resolvConf) usesResolvedStub() bool {
	stub := claim{all: true, servers: []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 53}), netip.AddrFrom4([4]byte{127, 0, 0, 54})}}
	return stub.metBy(nameservers(c.original))
}

// byResolved reports whether the file is systemd-resolved's own.
func (resolvConf) byResolved() bool {
	target, err := filepath.EvalSymlinks(resolvConfPath)
	return err == nil && filepath.Dir(target) == resolvedFolder
}

func setResolved(c claim) error {
	// Without a domain there is nothing to split by.
	all := c.all || len(c.domains) == 0
	domains := slices.Clone(c.domains)
	if all {
		domains = append(domains, "~.")
	}
	// The servers are last, so that they never get queries that are not theirs.
	for _, args := range [][]string{
		append([]string{"domain", c.device}, domains...),
		{"default-route", c.device, strconv.FormatBool(all)},
		{"dnsovertls", c.device, "no"},
		append([]string{"dns", c.device}, addrTexts(c.servers)...),
	} {
		if _, err := runTool("", "resolvectl", args...); err != nil {
			return err
		}
	}
	return nil
}

// revertResolved may fail, as it does if setResolved did: the settings go with the device anyway.
func revertResolved(device string) { _, _ = runTool("", "resolvectl", "revert", device) }

func resolvedUpstream() []netip.AddrPort {
	// The file does not say which link a server is from, so it serves only while no client runs.
	links, _ := Dump(netlink.LinkList)
	if clients := clientDevices(links); len(clients) > 0 {
		if listing, err := runTool("", "resolvectl", "dns"); err == nil {
			return parseResolvedServers(listing, clients)
		}
	}
	text, _ := os.ReadFile(resolvedServers) // an unreadable file names no server
	return onDNSPort(nameservers(parseResolvConf(string(text)).original))
}

// parseResolvedServers reads lines such as "Link 2 (eth0): 192.0.2.1 192.0.2.2:5353#name",
// which may be wrapped.
func parseResolvedServers(listing string, skipped []string) (servers []netip.AddrPort) {
	var link string
	for word := range strings.FieldsSeq(listing) {
		if name, ok := strings.CutSuffix(word, "):"); ok {
			link = strings.TrimPrefix(name, "(")
			continue
		}
		word, _, _ = strings.Cut(word, "#")
		word, _, _ = strings.Cut(word, "%")
		server, err := netip.ParseAddrPort(word)
		if addr, addrErr := netip.ParseAddr(word); addrErr == nil {
			server, err = netip.AddrPortFrom(addr, dnsPort), nil
		}
		if err != nil || slices.Contains(skipped, link) {
			continue
		}
		if server.Addr().IsLinkLocalUnicast() {
			server = netip.AddrPortFrom(server.Addr().WithZone(link), server.Port())
		}
		servers = append(servers, server)
	}
	return distinct(servers)
}
