package packet

// Segments cuts a super-packet into the packets it stands for, and yields an
// ordinary packet as it is. It reads the packet's data until the last piece is
// taken. The zero value has no pieces.
type Segments struct {
	p                  Packet
	transport, payload int
	next               int // offset in p.Data of the next piece's payload
	index              int
	done               bool
}

// Cut prepares to cut p. A malformed super-packet has no pieces.
func Cut(p Packet) Segments {
	if p.SegmentSize == 0 {
		return Segments{p: p}
	}
	var h Header
	if !h.Parse(p) {
		return Segments{}
	}
	return Segments{p: p, transport: h.Transport, payload: h.Payload, next: h.Payload}
}

// NextLen returns the length of the next piece, or 0 after the last.
func (s *Segments) NextLen() int {
	switch {
	case s.done:
		return 0
	case s.p.SegmentSize == 0:
		return len(s.p.Data)
	}
	return s.payload + min(int(s.p.SegmentSize), len(s.p.Data)-s.next)
}

// Next writes the next piece, with its checksum, into dst, which holds at
// least NextLen bytes.
func (s *Segments) Next(dst []byte) Packet {
	piece := s.NextUnsummed(dst)
	if piece.SegmentSize != 0 {
		setChecksum(piece.Data, TCP, s.transport)
		piece.SegmentSize = 0
	}
	return piece
}

// NextUnsummed is Next for a hop that understands super-packets: it spares the
// checksum, and the piece keeps its SegmentSize.
func (s *Segments) NextUnsummed(dst []byte) Packet {
	dst = dst[:s.NextLen()]
	if s.p.SegmentSize == 0 {
		copy(dst, s.p.Data)
		s.done = true
		return Packet{Data: dst}
	}
	offset := s.next - s.payload
	copy(dst, s.p.Data[:s.payload])
	s.next += copy(dst[s.payload:], s.p.Data[s.next:])
	s.done = s.next == len(s.p.Data)

	if dst[0]>>4 == 4 {
		be.PutUint16(dst[4:], be.Uint16(dst[4:])+uint16(s.index))
	}
	setLength(dst, len(dst))
	tcp := dst[s.transport:]
	be.PutUint32(tcp[4:], be.Uint32(tcp[4:])+uint32(offset))
	if s.index > 0 {
		tcp[13] &^= CWR
	}
	if !s.done {
		tcp[13] &^= FIN | PSH
	}
	s.index++
	return Packet{Data: dst, SegmentSize: s.p.SegmentSize}
}
