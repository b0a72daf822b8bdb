package packet

import "net/netip"

// Fragment says which part of a fragmented packet this is.
type Fragment uint8

// The parts of a packet.
const (
	Whole Fragment = iota
	FirstFragment
	LaterFragment
)

// Header is what the network and transport headers of a packet say.
type Header struct {
	Src, Dst netip.Addr
	// SrcPort and DstPort are set for TCP and UDP. For an ICMP echo request or
	// reply both hold its identifier.
	SrcPort, DstPort uint16
	Proto            uint8
	TCPFlags         uint8
	ICMPType         uint8
	DontFragment     bool
	// A later fragment has no transport header: only the addresses, Proto and
	// FragmentID are set.
	Fragment   Fragment
	FragmentID uint32
	// Transport and Payload are where the transport header and its payload start.
	Transport, Payload int
}

// Parse fills h from p. It reports false for a packet that is malformed, or
// that is built so that its real destination or port could stay hidden: source
// routes, a transport header that is not whole in the first fragment, and
// fragments that would overwrite it.
func (h *Header) Parse(p Packet) bool {
	if !h.parseNetwork(p.Data, true) || !h.parseTransport(p.Data) {
		return false
	}
	return p.SegmentSize == 0 || h.canSegment(p)
}

const (
	// minSegmentSize is the smallest MSS that Linux uses.
	minSegmentSize = 8
	// maxSegments bounds the work that one super-packet can cause.
	maxSegments = 1024
)

func (h *Header) canSegment(p Packet) bool {
	return h.Proto == TCP && h.Fragment == Whole && h.TCPFlags&SYN == 0 &&
		p.SegmentSize >= minSegmentSize && len(p.Data)-h.Payload <= maxSegments*int(p.SegmentSize)
}

// parseNetwork reads the IP header. The packet quoted in an ICMP error is not complete.
func (h *Header) parseNetwork(b []byte, complete bool) bool {
	*h = Header{}
	switch {
	case len(b) >= ipv4HeaderLen && b[0]>>4 == 4:
		return (!complete || int(be.Uint16(b[2:])) == len(b)) && h.parseIPv4(b)
	case len(b) >= ipv6HeaderLen && b[0]>>4 == 6:
		return (!complete || ipv6HeaderLen+int(be.Uint16(b[4:])) == len(b)) && len(b) <= MaxSize && h.parseIPv6(b)
	}
	return false
}

func (h *Header) parseIPv4(b []byte) bool {
	h.Transport = int(b[0]&0x0f) * 4
	if h.Transport < ipv4HeaderLen || h.Transport > len(b) || !plainOptions(b[ipv4HeaderLen:h.Transport]) {
		return false
	}
	h.Src, h.Dst = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
	h.Proto = b[9]
	flags := be.Uint16(b[6:])
	h.DontFragment = flags&0x4000 != 0
	if !h.setFragment(uint32(be.Uint16(b[4:])), int(flags&0x1fff)*8, flags&0x2000 != 0) {
		return false
	}
	return h.Proto != ICMPv6 && h.Proto != authHeader
}

// plainOptions reports whether IPv4 options are well formed and hold no source route.
func plainOptions(options []byte) bool {
	const end, nop, looseRoute, strictRoute = 0, 1, 131, 137
	for len(options) > 0 && options[0] != end {
		switch {
		case options[0] == nop:
			options = options[1:]
		case options[0] == looseRoute, options[0] == strictRoute,
			len(options) < 2, options[1] < 2, int(options[1]) > len(options):
			return false
		default:
			options = options[options[1]:]
		}
	}
	return true
}

// Headers that stand between IP and the transport header.
const (
	hopByHopHeader    = 0
	routingHeader     = 43
	fragmentHeader    = 44
	authHeader        = 51
	destinationHeader = 60
	mobilityHeader    = 135
	hipHeader         = 139
	shim6Header       = 140

	maxExtensionHeaders = 8
)

func (h *Header) parseIPv6(b []byte) bool {
	h.Src, h.Dst = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
	h.DontFragment = true
	h.Proto, h.Transport = b[6], ipv6HeaderLen
	fragmented := false
	for range maxExtensionHeaders {
		rest := b[h.Transport:]
		switch h.Proto {
		case routingHeader, authHeader, mobilityHeader, hipHeader, shim6Header, ICMP:
			return false
		case hopByHopHeader, destinationHeader, fragmentHeader:
		default:
			return true
		}
		// Behind a fragment header, a later fragment could rewrite the chain.
		if fragmented || len(rest) < 8 {
			return false
		}
		length := (int(rest[1]) + 1) * 8
		fragmented = h.Proto == fragmentHeader
		h.Proto = rest[0]
		if fragmented {
			length = 8
			field := be.Uint16(rest[2:])
			if !h.setFragment(be.Uint32(rest[4:]), int(field&^7), field&1 != 0) {
				return false
			}
		}
		if length > len(rest) {
			return false
		}
		h.Transport += length
	}
	return false
}

func (h *Header) setFragment(id uint32, offset int, more bool) bool {
	switch {
	case offset > 0:
		h.Fragment, h.FragmentID = LaterFragment, id
		return h.Proto != TCP || offset >= tcpHeaderLen
	case more:
		h.Fragment, h.FragmentID = FirstFragment, id
	}
	return true
}

func (h *Header) parseTransport(b []byte) bool {
	h.Payload = h.Transport
	if h.Fragment == LaterFragment {
		return true
	}
	rest := b[h.Transport:]
	switch h.Proto {
	case TCP:
		if len(rest) < tcpHeaderLen {
			return false
		}
		length := int(rest[12]>>4) * 4
		if length < tcpHeaderLen || length > len(rest) {
			return false
		}
		h.TCPFlags = rest[13]
		h.Payload += length
	case UDP, ICMP, ICMPv6:
		if len(rest) < udpHeaderLen {
			return false
		}
		h.Payload += udpHeaderLen
	default:
		return true
	}
	h.readPorts(rest)
	return true
}

// readPorts needs the first eight bytes of the transport header.
func (h *Header) readPorts(transport []byte) {
	switch h.Proto {
	case TCP, UDP:
		h.SrcPort, h.DstPort = be.Uint16(transport), be.Uint16(transport[2:])
	case ICMP, ICMPv6:
		h.ICMPType = transport[0]
		if h.IsEchoRequest() || h.IsEchoReply() {
			h.SrcPort = be.Uint16(transport[4:])
			h.DstPort = h.SrcPort
		}
	}
}

// ParseQuoted fills quoted from the packet that the ICMP error p is about.
func (h *Header) ParseQuoted(p Packet, quoted *Header) bool {
	b := p.Data[h.Payload:]
	if !quoted.parseNetwork(b, false) || quoted.Fragment == LaterFragment ||
		quoted.Src.Is4() != h.Src.Is4() || len(b) < quoted.Transport+8 {
		return false
	}
	quoted.readPorts(b[quoted.Transport:])
	return true
}

// Measure returns how many packets p stands for, their bytes in all, and the
// length of the largest.
func (h *Header) Measure(p Packet) (packets, bytes, largest int) {
	size, payload := int(p.SegmentSize), len(p.Data)-h.Payload
	if size == 0 || payload <= size {
		return 1, len(p.Data), len(p.Data)
	}
	packets = (payload + size - 1) / size
	return packets, payload + packets*h.Payload, h.Payload + size
}

// Length returns the length that the IP header at the start of b claims, or 0
// if b holds no such header or is shorter. It strips padding: b[:Length(b)].
func Length(b []byte) int {
	var length int
	switch {
	case len(b) >= ipv4HeaderLen && b[0]>>4 == 4:
		length = int(be.Uint16(b[2:]))
	case len(b) >= ipv6HeaderLen && b[0]>>4 == 6:
		length = ipv6HeaderLen + int(be.Uint16(b[4:]))
	}
	if length > len(b) {
		return 0
	}
	return length
}
