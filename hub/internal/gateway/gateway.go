// Package gateway joins the VPN to the hub's host and the networks around it.
// Start with StartTUN.
package gateway

import (
	"log/slog"
	"net/netip"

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
	// Deliver takes the packets for clients. One goroutine calls it.
	Deliver func([]packet.Packet)
	// HostAddresses, if set, is given the host's addresses during the start and on each change.
	HostAddresses func([]netip.Addr)
	// StateDir tells this hub from others on the host, across restarts.
	StateDir string
	Logger   *slog.Logger
}
