package packet

import "bytes"

const (
	// MaxJoinedParts is the most slices that Joiner.Next returns.
	MaxJoinedParts = 1 + 64
	// maxJoinedHeader leaves room for IPv6 with a few extension headers and TCP options.
	maxJoinedHeader = 256
)

// Joiner turns a batch into writes for a TUN with offloads on. It joins
// neighbouring segments of a TCP stream into one super-packet without copying
// their payloads. The zero value is ready; it serves one goroutine.
type Joiner struct {
	header [VirtioHeaderLen + maxJoinedHeader]byte
	parts  [MaxJoinedParts][]byte
}

// Next returns the slices of one vectored write, virtio header included, and
// what is left of the non-empty batch. The slices are valid until the next
// call, and there are none for a malformed super-packet.
func (j *Joiner) Next(batch []Packet) (parts [][]byte, rest []Packet) {
	first := batch[0]
	var h Header
	isTCP := h.Parse(first) && h.Proto == TCP && h.Fragment == Whole && h.Payload <= maxJoinedHeader
	count, payloadLen := 1, len(first.Data)-h.Payload
	segmentSize := int(first.SegmentSize)
	if isTCP && (segmentSize == 0 || payloadLen <= segmentSize) {
		if run, runLen := runLength(&h, batch); run > 1 {
			count, segmentSize, payloadLen = run, payloadLen, runLen
		}
	}
	switch {
	case segmentSize == 0:
		clear(j.header[:VirtioHeaderLen])
		j.parts[0], j.parts[1] = j.header[:VirtioHeaderLen], first.Data
		return j.parts[:2], batch[1:]
	case !isTCP:
		return nil, batch[1:]
	}

	putVirtioHeader(j.header[:], &h, segmentSize, payloadLen)
	header := j.header[VirtioHeaderLen:][:h.Payload]
	copy(header, first.Data)
	setLength(header, h.Payload+payloadLen)
	header[h.Transport+13] |= batch[count-1].Data[h.Transport+13] & PSH
	be.PutUint16(header[h.Transport+tcpChecksumOffset:], pseudoSum(header, TCP, h.Payload-h.Transport+payloadLen))

	j.parts[0] = j.header[:VirtioHeaderLen+h.Payload]
	for i, p := range batch[:count] {
		j.parts[1+i] = p.Data[h.Payload:]
	}
	return j.parts[:1+count], batch[count:]
}

// runLength counts the packets at the start of batch that continue the first,
// whose header is h, and adds up their payloads.
func runLength(h *Header, batch []Packet) (count, payloadLen int) {
	first := batch[0].Data
	size := len(first) - h.Payload
	if h.TCPFlags != ACK || size < minSegmentSize {
		return 1, size
	}
	seq := be.Uint32(first[h.Transport+4:])
	for count, payloadLen = 1, size; count < min(len(batch), MaxJoinedParts-1); {
		p := batch[count]
		length := len(p.Data) - h.Payload
		if length <= 0 || length > size || h.Payload+payloadLen+length > MaxSize || Length(p.Data) != len(p.Data) ||
			!sameHeaders(h, first, p.Data) || be.Uint32(p.Data[h.Transport+4:]) != seq+uint32(payloadLen) {
			break
		}
		// The kernel will compute a new checksum, which must not bless a damaged segment.
		if !h.ChecksumOK(p) || count == 1 && !h.ChecksumOK(batch[0]) {
			break
		}
		count, payloadLen = count+1, payloadLen+length
		if length < size || p.Data[h.Transport+13]&PSH != 0 {
			break
		}
	}
	return count, payloadLen
}

// sameHeaders compares all but lengths, checksums, the IPv4 identifier, the
// sequence number and PSH.
func sameHeaders(h *Header, a, b []byte) bool {
	same := func(from, to int) bool { return bytes.Equal(a[from:to], b[from:to]) }
	tcp := h.Transport
	if !same(tcp+8, tcp+13) || b[tcp+13]&^PSH != ACK || !same(tcp+14, tcp+16) || !same(tcp+18, h.Payload) {
		return false
	}
	if h.Src.Is4() {
		return same(0, 2) && same(6, 10) && same(12, tcp+4)
	}
	return same(0, 4) && same(6, tcp+4)
}
