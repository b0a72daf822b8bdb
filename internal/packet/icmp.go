package packet

import "net/netip"

// ICMP message types.
const (
	echoReply4    = 0
	unreachable4  = 3
	echoRequest4  = 8
	timeExceeded4 = 11
	badParameter4 = 12

	unreachable6  = 1
	tooBig6       = 2
	badParameter6 = 4
	echoRequest6  = 128
	echoReply6    = 129
)

// MaxErrorLen is the length of the largest ICMP error that this package builds.
const MaxErrorLen = 576

func (h *Header) isICMP(type4, type6 uint8) bool {
	return h.Fragment != LaterFragment &&
		(h.Proto == ICMP && h.ICMPType == type4 || h.Proto == ICMPv6 && h.ICMPType == type6)
}

// IsEchoRequest reports whether the packet is a ping.
func (h *Header) IsEchoRequest() bool { return h.isICMP(echoRequest4, echoRequest6) }

// IsEchoReply reports whether the packet answers a ping.
func (h *Header) IsEchoReply() bool { return h.isICMP(echoReply4, echoReply6) }

// IsICMPError reports whether the packet is an ICMP error about another
// packet. A redirect is not one.
func (h *Header) IsICMPError() bool {
	switch {
	case h.Fragment == LaterFragment:
		return false
	case h.Proto == ICMP:
		return h.ICMPType == unreachable4 || h.ICMPType == timeExceeded4 || h.ICMPType == badParameter4
	}
	return h.Proto == ICMPv6 && h.ICMPType >= unreachable6 && h.ICMPType <= badParameter6
}

// TooBig builds, in buf, the ICMP error that tells p's sender the MTU.
func (h *Header) TooBig(buf *[MaxErrorLen]byte, p Packet, from netip.Addr, mtu int) Packet {
	const fragmentationNeeded = 4
	if h.Src.Is4() {
		return h.icmpError(buf, p, from, unreachable4, fragmentationNeeded, uint32(mtu))
	}
	return h.icmpError(buf, p, from, tooBig6, 0, uint32(mtu))
}

func (h *Header) icmpError(buf *[MaxErrorLen]byte, p Packet, from netip.Addr, icmpType, code uint8, value uint32) Packet {
	proto := uint8(ICMPv6)
	if from.Is4() {
		proto = ICMP
	}
	start := putIPHeader(buf[:], from, h.Src, proto)
	buf[start], buf[start+1] = icmpType, code
	be.PutUint32(buf[start+4:], value)
	b := buf[:start+icmpHeaderLen+copy(buf[start+icmpHeaderLen:], p.Data)]
	setLength(b, len(b))
	setChecksum(b, proto, start)
	return Packet{Data: b}
}

// putIPHeader writes an IP header but for its length, and returns its size.
func putIPHeader(b []byte, src, dst netip.Addr, proto uint8) int {
	const hopLimit = 64
	if src.Is4() {
		clear(b[:ipv4HeaderLen])
		b[0], b[8], b[9] = 0x45, hopLimit, proto
		*(*[4]byte)(b[12:]), *(*[4]byte)(b[16:]) = src.As4(), dst.As4()
		return ipv4HeaderLen
	}
	clear(b[:ipv6HeaderLen])
	b[0], b[6], b[7] = 0x60, proto, hopLimit
	*(*[16]byte)(b[8:]), *(*[16]byte)(b[24:]) = src.As16(), dst.As16()
	return ipv6HeaderLen
}
