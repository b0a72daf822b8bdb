package packet

import "net/netip"

// BuildTCP allocates a TCP packet. Options are padded by the caller to a multiple of four bytes.
func BuildTCP(src, dst netip.AddrPort, flags uint8, seq uint32, options, payload []byte) Packet {
	header := make([]byte, tcpHeaderLen, tcpHeaderLen+len(options))
	be.PutUint16(header, src.Port())
	be.PutUint16(header[2:], dst.Port())
	be.PutUint32(header[4:], seq)
	header[12], header[13] = byte(cap(header)/4)<<4, flags
	be.PutUint16(header[14:], 0xffff)
	return build(src.Addr(), dst.Addr(), TCP, append(header, options...), payload)
}

// BuildUDP allocates a UDP packet.
func BuildUDP(src, dst netip.AddrPort, payload []byte) Packet {
	header := make([]byte, udpHeaderLen)
	be.PutUint16(header, src.Port())
	be.PutUint16(header[2:], dst.Port())
	be.PutUint16(header[4:], uint16(udpHeaderLen+len(payload)))
	return build(src.Addr(), dst.Addr(), UDP, header, payload)
}

// BuildEcho allocates a ping, or the answer to one.
func BuildEcho(src, dst netip.Addr, reply bool, id, seq uint16, payload []byte) Packet {
	proto, request, answer := uint8(ICMPv6), byte(echoRequest6), byte(echoReply6)
	if src.Is4() {
		proto, request, answer = ICMP, echoRequest4, echoReply4
	}
	header := make([]byte, icmpHeaderLen)
	header[0] = request
	if reply {
		header[0] = answer
	}
	be.PutUint16(header[4:], id)
	be.PutUint16(header[6:], seq)
	return build(src, dst, proto, header, payload)
}

func build(src, dst netip.Addr, proto uint8, header, payload []byte) Packet {
	b := make([]byte, ipv6HeaderLen, ipv6HeaderLen+len(header)+len(payload))
	start := putIPHeader(b, src, dst, proto)
	b = append(append(b[:start], header...), payload...)
	setLength(b, len(b))
	setChecksum(b, proto, start)
	return Packet{Data: b}
}
