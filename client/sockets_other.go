//go:build !linux

package client

import "syscall"

// confine leaves it to the socket's VPN address and the routes.
func (hostSockets) confine(_, _ string, _ syscall.RawConn) error { return nil }
