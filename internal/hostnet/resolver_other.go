//go:build !linux && !darwin && !windows

package hostnet

import "net/netip"

// Resolver points the host's name look-ups into a tunnel.
type Resolver struct{}

// NewResolver starts with the host's DNS unchanged.
func NewResolver(*TUN) (*Resolver, error) { return nil, ErrUnsupported }

// Set sends look-ups under domains, or all of them, to servers.
func (*Resolver) Set([]netip.Addr, []string, bool) error { return ErrUnsupported }

// Close undoes Set.
func (*Resolver) Close() error { return nil }

// SystemResolvers lists the host's own DNS servers.
func SystemResolvers() []netip.AddrPort { return nil }
