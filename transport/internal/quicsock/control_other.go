//go:build !linux

package quicsock

import "net/netip"

// Only on Linux does the socket know local addresses or send segments.

func putLocal([]byte, netip.Addr) int       { return 0 }
func parseControl([]byte) (netip.Addr, int) { return netip.Addr{}, 0 }
