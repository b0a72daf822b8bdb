package packet

import "encoding/binary"

// VirtioHeaderLen is the size of the header before each packet on a Linux TUN
// with offloads on.
const VirtioHeaderLen = 10

const (
	virtioNeedsChecksum = 1

	virtioGSONone = 0
	virtioGSOTCP4 = 1
	virtioGSOTCP6 = 4
)

// FromVirtio turns one read from such a TUN into a packet, in place. It
// finishes the checksum of anything that is not a super-packet.
func FromVirtio(read []byte) (Packet, bool) {
	if len(read) < VirtioHeaderLen+ipv4HeaderLen {
		return Packet{}, false
	}
	native := binary.NativeEndian
	p := Packet{Data: read[VirtioHeaderLen:]}
	switch read[1] {
	case virtioGSOTCP4, virtioGSOTCP6:
		p.SegmentSize = native.Uint16(read[4:])
		return p, p.SegmentSize != 0
	case virtioGSONone:
	default:
		return Packet{}, false
	}
	if read[0]&virtioNeedsChecksum != 0 {
		start := int(native.Uint16(read[6:]))
		field := start + int(native.Uint16(read[8:]))
		if field+2 > len(p.Data) {
			return Packet{}, false
		}
		// The field already holds the sum of the pseudo-header.
		checksum := ^Sum(p.Data[start:], 0)
		if checksum == 0 {
			checksum = 0xffff
		}
		be.PutUint16(p.Data[field:], checksum)
	}
	return p, true
}

// putVirtioHeader describes a TCP packet whose checksum the kernel is to finish.
// Only values that Parse derived go in: nothing that a peer claims reaches the kernel unchecked.
func putVirtioHeader(b []byte, h *Header, segmentSize, payloadLen int) {
	native := binary.NativeEndian
	clear(b[:VirtioHeaderLen])
	b[0] = virtioNeedsChecksum
	if payloadLen > segmentSize {
		b[1] = virtioGSOTCP6
		if h.Src.Is4() {
			b[1] = virtioGSOTCP4
		}
		native.PutUint16(b[4:], uint16(segmentSize))
	}
	native.PutUint16(b[2:], uint16(h.Payload))
	native.PutUint16(b[6:], uint16(h.Transport))
	native.PutUint16(b[8:], tcpChecksumOffset)
}
