package quicsock

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// putLocal tells quic-go which of our addresses a datagram came to, so that it
// answers from there. It reads an IPv4 address from the IPv6 form too.
func putLocal(oob []byte, local netip.Addr) int {
	size := unix.CmsgSpace(unix.SizeofInet6Pktinfo)
	if !local.IsValid() || len(oob) < size {
		return 0
	}
	clear(oob[:size])
	header := (*unix.Cmsghdr)(unsafe.Pointer(&oob[0]))
	header.Level, header.Type = unix.SOL_IPV6, unix.IPV6_PKTINFO
	header.SetLen(unix.CmsgLen(unix.SizeofInet6Pktinfo))
	*(*[16]byte)(oob[unix.CmsgLen(0):]) = local.As16()
	return size
}

func parseControl(oob []byte) (local netip.Addr, segmentSize int) {
	for len(oob) >= unix.SizeofCmsghdr {
		header, body, rest, err := unix.ParseOneSocketControlMessage(oob)
		switch {
		case err != nil:
			return local, segmentSize
		case header.Level == unix.SOL_UDP && header.Type == unix.UDP_SEGMENT && len(body) >= 2:
			segmentSize = int(binary.NativeEndian.Uint16(body))
		case header.Level == unix.SOL_IPV6 && header.Type == unix.IPV6_PKTINFO && len(body) >= 16:
			local = netip.AddrFrom16([16]byte(body))
		case header.Level == unix.SOL_IP && header.Type == unix.IP_PKTINFO && len(body) >= 8:
			local = netip.AddrFrom4([4]byte(body[4:]))
		}
		oob = rest
	}
	return local, segmentSize
}
