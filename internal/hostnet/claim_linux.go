package hostnet

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// maxClaimed bounds a claim's servers, and its domains.
const maxClaimed = 32

// claim is what one client wants of the host's DNS. All of it is safe to put in
// a file or among a command's arguments.
type claim struct {
	device  string
	all     bool
	servers []netip.Addr
	domains []string
}

func newClaim(device string, servers []netip.Addr, domains []string, all bool) (claim, error) {
	if len(servers) > maxClaimed || len(domains) > maxClaimed {
		return claim{}, fmt.Errorf("more than %d DNS servers or search domains", maxClaimed)
	}
	c := claim{device: device, all: all}
	for _, server := range servers {
		if !IsDNSServer(server) {
			return claim{}, fmt.Errorf("%.80q cannot be a DNS server", server.String())
		}
		c.servers = append(c.servers, server.Unmap())
	}
	for _, domain := range domains {
		if !IsSearchDomain(domain) {
			return claim{}, fmt.Errorf("%.80q is not a domain name", domain)
		}
		c.domains = append(c.domains, strings.TrimSuffix(domain, "."))
	}
	return c, nil
}

func (c claim) empty() bool { return len(c.servers) == 0 }

// metBy reports whether a resolv.conf with these servers does what the claim asks.
func (c claim) metBy(servers []netip.Addr) bool {
	foreign := func(server netip.Addr) bool { return !slices.Contains(c.servers, server) }
	return len(servers) > 0 && !foreign(servers[0]) && (!c.all || !slices.ContainsFunc(servers, foreign))
}

// String is the form that parseClaim reads.
func (c claim) String() string {
	scope := "first"
	if c.all {
		scope = "only"
	}
	return strings.Join(slices.Concat([]string{c.device, scope}, addrTexts(c.servers), c.domains), " ")
}

func parseClaim(text string) (claim, bool) {
	words := strings.Fields(text)
	if len(words) < 3 {
		return claim{}, false
	}
	var servers []netip.Addr
	var domains []string
	for _, word := range words[2:] {
		if server, err := netip.ParseAddr(word); err == nil {
			servers = append(servers, server)
		} else {
			domains = append(domains, word)
		}
	}
	c, err := newClaim(words[0], servers, domains, words[1] == "only")
	return c, err == nil
}

func addrTexts(addrs []netip.Addr) (texts []string) {
	for _, addr := range addrs {
		texts = append(texts, addr.String())
	}
	return texts
}
