package hub

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"

	"smartvpn/hub/internal/doctor"
)

// localEndpoint guesses the address by which clients find this host. A
// remembered one outranks the weakest guesses, as the network may not be up yet.
func localEndpoint(s *settings, remembered string) string {
	if addr, err := netip.ParseAddr(s.listen.host); err == nil && addr.IsGlobalUnicast() {
		return addr.String()
	}
	outside := func(addr netip.Addr) bool {
		return addr.IsGlobalUnicast() && !s.pool.Subnet.Contains(addr) && !s.pool.Subnet6.Contains(addr)
	}
	// Connecting a UDP socket sends nothing. It makes the kernel choose a source
	// address, and only a default route covers these documentation addresses.
	for _, beyond := range []string{"203.0.113.255:9", "[2001:db8:ffff::1]:9"} {
		if addr := sourceToward(beyond); outside(addr) {
			return addr.String()
		}
	}
	var best netip.Addr
	own, _ := net.InterfaceAddrs() // without them the endpoint is loopback, with a warning
	for _, address := range own {
		prefix, _ := netip.ParsePrefix(address.String())
		if addr := prefix.Addr(); outside(addr) {
			if addr.String() == remembered {
				return remembered
			}
			if !best.IsValid() || addr.Is4() && !best.Is4() {
				best = addr
			}
		}
	}
	if best.IsValid() {
		return best.String()
	}
	return cmp.Or(remembered, "127.0.0.1")
}

func sourceToward(destination string) netip.Addr {
	conn, err := net.Dial("udp", destination)
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	return local.Addr()
}

// endpointWarning returns "" for a name or a public address.
func endpointWarning(endpoint string) string {
	if !doctor.IsPrivate(endpoint) {
		return ""
	}
	return fmt.Sprintf("the endpoint %s is a private address, which clients on the internet cannot reach; give the public name or address with hub serve --endpoint", endpoint)
}
