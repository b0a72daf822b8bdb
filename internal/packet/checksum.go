package packet

import (
	"encoding/binary"
	"math/bits"
)

// Sum adds b to the ones' complement sum initial. A checksum is its inverse.
func Sum(b []byte, initial uint16) uint16 {
	// The sum is the same in either byte order, so add in the cheap one and swap once.
	le := binary.LittleEndian
	sum, carry := uint64(bits.ReverseBytes16(initial)), uint64(0)
	for ; len(b) >= 64; b = b[64:] {
		sum, carry = bits.Add64(sum, le.Uint64(b), 0)
		sum, carry = bits.Add64(sum, le.Uint64(b[8:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[16:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[24:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[32:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[40:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[48:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[56:]), carry)
		sum, _ = bits.Add64(sum, 0, carry)
	}
	sum = sum>>32 + sum&0xffffffff
	for ; len(b) >= 4; b = b[4:] {
		sum += uint64(le.Uint32(b))
	}
	if len(b) >= 2 {
		sum += uint64(le.Uint16(b))
		b = b[2:]
	}
	if len(b) == 1 {
		sum += uint64(b[0])
	}
	return bits.ReverseBytes16(fold(sum))
}

func fold(sum uint64) uint16 {
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return uint16(sum)
}

// pseudoSum sums the pseudo-header of the IP packet b.
func pseudoSum(b []byte, proto uint8, transportLen int) uint16 {
	addresses := b[12:20]
	if b[0]>>4 == 6 {
		addresses = b[8:40]
	}
	return Sum(addresses, fold(uint64(proto)+uint64(transportLen)))
}

// setLength writes the total length into the IP header at the start of b.
func setLength(b []byte, length int) {
	if b[0]>>4 == 6 {
		be.PutUint16(b[4:], uint16(length-ipv6HeaderLen))
		return
	}
	be.PutUint16(b[2:], uint16(length))
	be.PutUint16(b[10:], 0)
	be.PutUint16(b[10:], ^Sum(b[:int(b[0]&0x0f)*4], 0))
}

const tcpChecksumOffset = 16

// setChecksum fills in the transport checksum of the whole packet b.
func setChecksum(b []byte, proto uint8, transport int) {
	field, initial := transport+2, uint16(0)
	switch proto {
	case TCP:
		field = transport + tcpChecksumOffset
	case UDP:
		field = transport + 6
	}
	if proto != ICMP {
		initial = pseudoSum(b, proto, len(b)-transport)
	}
	be.PutUint16(b[field:], 0)
	checksum := ^Sum(b[transport:], initial)
	if checksum == 0 && proto == UDP {
		checksum = 0xffff
	}
	be.PutUint16(b[field:], checksum)
}

// ChecksumOK reports whether the transport checksum of the whole packet p is
// right or, for a super-packet, still to be computed.
func (h *Header) ChecksumOK(p Packet) bool {
	if p.SegmentSize != 0 {
		return true
	}
	var initial uint16
	if h.Proto != ICMP {
		initial = pseudoSum(p.Data, h.Proto, len(p.Data)-h.Transport)
	}
	return Sum(p.Data[h.Transport:], initial) == 0xffff
}
