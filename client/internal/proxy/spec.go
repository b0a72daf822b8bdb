package proxy

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

var (
	localSpec   = regexp.MustCompile(`^(?:(\[[^\]]+\]|[^:\[\]]*):)?(\d+)$`)
	forwardSpec = regexp.MustCompile(`^(.+):(\[[^\]]+\]|[\w.-]+):(\d+)$`)
)

// parseLocal reads [ADDRESS:]PORT. Only an address that is spelled out opens the
// port beyond loopback.
func parseLocal(text string) (netip.AddrPort, error) {
	match := localSpec.FindStringSubmatch(strings.TrimSpace(text))
	if match == nil {
		return netip.AddrPort{}, errors.New("expected PORT or ADDRESS:PORT, with IPv6 in brackets")
	}
	host := cmp.Or(match[1], "localhost")
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	if err != nil {
		return netip.AddrPort{}, errors.New("the address to listen on must be localhost or an IP address")
	}
	port, err := strconv.ParseUint(match[2], 10, 16)
	if err != nil {
		return netip.AddrPort{}, errors.New("the local port is above 65535")
	}
	return netip.AddrPortFrom(addr.Unmap(), uint16(port)), nil
}

// parseForward reads [ADDRESS:]LOCALPORT:HOST:PORT.
func parseForward(text string) (Port, error) {
	match := forwardSpec.FindStringSubmatch(strings.TrimSpace(text))
	if match == nil || !localSpec.MatchString(match[1]) {
		return Port{}, errors.New("expected [ADDRESS:]LOCALPORT:HOST:PORT, with IPv6 in brackets")
	}
	host := strings.Trim(match[2], "[]")
	if _, err := netip.ParseAddr(host); err != nil && (host != match[2] || strings.Trim(host, "0123456789.") == "") {
		return Port{}, errors.New("the target is neither a host name nor an IP address")
	}
	if port, err := strconv.ParseUint(match[3], 10, 16); err != nil || port == 0 {
		return Port{}, errors.New("the target's port is outside 1 to 65535")
	}
	local, err := parseLocal(match[1])
	return Port{local, net.JoinHostPort(host, match[3])}, err
}
