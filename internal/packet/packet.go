// Package packet reads, cuts, joins and builds IP packets without allocating.
// Start with [Header.Parse].
package packet

import "encoding/binary"

// MaxSize is the length of the largest packet or super-packet.
const MaxSize = 65535

// IP protocol numbers.
const (
	ICMP   = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58
)

// TCP flags.
const (
	FIN = 1 << iota
	SYN
	RST
	PSH
	ACK
	URG
	ECE
	CWR
)

const (
	ipv4HeaderLen = 20
	ipv6HeaderLen = 40
	tcpHeaderLen  = 20
	udpHeaderLen  = 8
	icmpHeaderLen = 8
)

var be = binary.BigEndian

// Packet is one IP packet, or a TCP super-packet that stands for several.
type Packet struct {
	// Data starts with the IP header. Whoever is handed a Packet may change
	// Data in place during that call, and copies what it keeps.
	Data []byte
	// SegmentSize is 0 for an ordinary packet. Otherwise Data is TCP whose
	// checksum is not filled in, and whose payload is still to be cut into
	// pieces of this size; it may be a single piece.
	SegmentSize uint16
}
