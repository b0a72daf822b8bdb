// Package gateway joins the VPN to the hub's host and the networks around it.
// Start with StartTUN or StartUserspace.
package gateway

import (
	"errors"
	"io/fs"
	"log/slog"
	"net/netip"
	"syscall"

	"smartvpn/internal/hostnet"
	"smartvpn/internal/packet"
)

// Gateway takes the packets that are for no client. Its methods serve concurrent callers.
type Gateway interface {
	// Send passes packets on without blocking, and keeps none of them.
	Send([]packet.Packet)
	// CheckRoute reports why a network cannot lie behind a client. It changes nothing.
	CheckRoute(netip.Prefix) error
	// AddRoute draws the traffic for a network behind a client. Adding it again does nothing.
	AddRoute(netip.Prefix) error
	// RemoveRoute undoes AddRoute. Removing an absent route does nothing.
	RemoveRoute(netip.Prefix) error
	// Mode names the kind of gateway as --gateway does.
	Mode() string
	// KeepRules makes Close leave the firewall and sysctls for the next start, as a crash does.
	KeepRules()
	// Close restores the host. No callback runs after it returns.
	Close() error
}

// Config describes a gateway.
type Config struct {
	// Addresses are the hub's VPN addresses, each with the length of its subnet.
	Addresses []netip.Prefix
	MTU       int
	NAT       bool
	// LANs may open connections to clients.
	LANs []netip.Prefix
	// Management is the TCP listener that clients must not reach; zero for none.
	Management netip.AddrPort
	// Deliver takes the packets for clients. It is never called from within Send.
	Deliver func([]packet.Packet)
	// HostAddresses, if set, is given the host's addresses during the start and on each change.
	HostAddresses func([]netip.Addr)
	// ClientAt, if set, returns one address for all that belong to a client, by which limits count.
	ClientAt func(netip.Addr) netip.Addr
	// StateDir tells this hub from others on the host, across restarts.
	StateDir string
	Logger   *slog.Logger
}

// IsUnavailable reports whether StartTUN failed because this process or host
// cannot have a TUN, nftables or forwarding at all, as opposed to a wrong setting.
func IsUnavailable(err error) bool {
	if _, ok := errors.AsType[*hostnet.UnavailableError](err); ok {
		return true
	}
	// A kernel without nftables or its NAT answers with one of the last three.
	for _, cause := range []error{hostnet.ErrUnsupported, fs.ErrPermission, syscall.EROFS, errors.ErrUnsupported, syscall.EPROTONOSUPPORT, fs.ErrNotExist} {
		if errors.Is(err, cause) {
			return true
		}
	}
	return false
}
