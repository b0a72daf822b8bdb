package router

import (
	"net/netip"

	"smartvpn/internal/packet"
)

// role is the part that a packet can play in a flow.
type role uint8

const (
	// roleEither opens a flow or answers one: UDP and protocols without ports.
	roleEither role = iota
	// roleOpener is never a reply: a TCP SYN or a ping.
	roleOpener
	// roleAnswer never opens a flow: a SYN-ACK, a reset or a ping's answer.
	roleAnswer
	// roleMidstream belongs to a TCP connection that is under way.
	roleMidstream
	// roleError is an ICMP error about another packet.
	roleError
	// roleAlone is part of no flow: any other ICMP.
	roleAlone
)

// facts is all that a verdict depends on. Later fragments get the facts of
// their first, so they are judged by its ports.
type facts struct {
	tuple
	role role
	// tcpFlags holds SYN, FIN and RST only.
	tcpFlags uint8
	// about is the packet that an ICMP error quotes.
	about tuple
}

func tupleOf(h *packet.Header) tuple { return tuple{h.Src, h.Dst, h.SrcPort, h.DstPort, h.Proto} }

// read fills f from a packet that is whole or a first fragment.
func (f *facts) read(h *packet.Header, p packet.Packet) {
	*f = facts{tuple: tupleOf(h), tcpFlags: h.TCPFlags & (packet.SYN | packet.FIN | packet.RST)}
	switch h.Proto {
	case packet.TCP:
		f.role = tcpRole(h.TCPFlags)
	case packet.ICMP, packet.ICMPv6:
		var quoted packet.Header
		switch {
		case h.IsEchoRequest():
			f.role = roleOpener
		case h.IsEchoReply():
			f.role = roleAnswer
		case h.IsICMPError() && h.ParseQuoted(p, &quoted) && quoted.Src == h.Dst:
			f.role, f.about = roleError, tupleOf(&quoted)
		default:
			f.role = roleAlone
		}
	}
}

func tcpRole(flags uint8) role {
	switch {
	case flags&(packet.SYN|packet.ACK) == packet.SYN:
		return roleOpener
	case flags&(packet.SYN|packet.RST) != 0:
		return roleAnswer
	case flags&packet.ACK != 0:
		return roleMidstream
	}
	return roleAlone
}

// fragmentMemory holds the facts of a sender's latest first fragments.
type fragmentMemory struct {
	recent [32]struct {
		id uint32
		facts
	}
	next int
}

func (m *fragmentMemory) remember(id uint32, f *facts) {
	slot := &m.recent[m.next%len(m.recent)]
	slot.id, slot.facts = id, *f
	m.next = (m.next + 1) % len(m.recent)
}

// recall finds the newest first fragment that h continues.
func (m *fragmentMemory) recall(h *packet.Header, f *facts) bool {
	for age := 1; age <= len(m.recent); age++ {
		slot := &m.recent[(m.next+len(m.recent)-age)%len(m.recent)]
		if slot.id == h.FragmentID && slot.src == h.Src && slot.dst == h.Dst && slot.proto == h.Proto {
			*f = slot.facts
			return true
		}
	}
	return false
}

// Cloud metadata services that do not live on a link-local address.
var (
	awsMetadata6    = netip.MustParseAddr("fd00:ec2::254")
	googleMetadata6 = netip.MustParseAddr("fd20:ce::254")
	alibabaMetadata = netip.MustParseAddr("100.100.100.200")
)

// reserved reports whether addr is one that nobody reaches through the hub:
// loopback, link-local, cloud metadata, multicast, broadcast, "this network",
// and IPv4 dressed as IPv6.
func reserved(addr netip.Addr) bool {
	if addr.Is4() {
		return !addr.IsGlobalUnicast() || addr.As4()[0] == 0 || addr == alibabaMetadata
	}
	return addr.Is4In6() || !addr.IsGlobalUnicast() || addr == awsMetadata6 || addr == googleMetadata6
}
