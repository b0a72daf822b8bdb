//go:build unix

package tcpbatch

import "syscall"

// maxSegment fills a packet of 1,280 bytes over IPv6.
const maxSegment = 1220

// LimitSegments makes the connections of a socket that has not yet connected, or
// that listens, use small segments both ways. TCP otherwise hangs on a narrow
// path whose ICMP is dropped. A system that declines keeps its own size.
func LimitSegments(socket syscall.RawConn) {
	_ = socket.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, maxSegment)
	})
}
