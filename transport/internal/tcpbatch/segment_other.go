//go:build !unix

package tcpbatch

import "syscall"

// LimitSegments leaves the size of segments to the system.
func LimitSegments(syscall.RawConn) {}
