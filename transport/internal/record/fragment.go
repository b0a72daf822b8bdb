package record

import (
	"encoding/binary"
	"sync"

	"smartvpn/internal/packet"
)

const (
	// maxSplit is the largest packet that may cross in fragments.
	maxSplit = 9216
	// fragmentFields are the packet's number, length and segment size, and the offset.
	fragmentFields = 8
	joinSlots      = 32
)

type splitBuffer [maxSplit]byte

var splitBuffers = sync.Pool{New: func() any { return new(splitBuffer) }}

// Splitter fills datagrams to the last byte, so that they are of one size and
// the kernel can send many in one call. It serves one goroutine.
type Splitter struct {
	// Emit seals and sends a datagram.
	Emit   func(*Frame) error
	number uint16
	size   int
	out    *Frame
}

// Split sends the Packet records among records, cut into their segments, in
// datagrams of the given size. Only the last may be shorter.
func (s *Splitter) Split(records []byte, size int) error {
	s.out, s.size = Get(), size
	s.out.Reset(size)
	scratch := splitBuffers.Get().(*splitBuffer)
	defer func() {
		splitBuffers.Put(scratch)
		s.out.Release()
		s.out = nil
	}()
	for _, body, rest, ok := Next(records); ok; _, body, rest, ok = Next(rest) {
		p, _ := ParsePacket(body)
		pieces := packet.Cut(p)
		for n := pieces.NextLen(); n > 0 && n <= maxSplit; n = pieces.NextLen() {
			if packetHeaderLen+n <= s.out.Room() {
				pieces.NextUnsummed(s.out.addPacket(n, p.SegmentSize))
			} else if err := s.straddle(pieces.NextUnsummed(scratch[:])); err != nil {
				return err
			}
		}
	}
	if len(s.out.Records()) == 0 {
		return nil
	}
	return s.Emit(s.out)
}

func (s *Splitter) straddle(p packet.Packet) error {
	s.number++
	for offset := 0; offset < len(p.Data); {
		if s.out.Room() <= HeaderLen+fragmentFields {
			s.out.Pad()
			if err := s.Emit(s.out); err != nil {
				return err
			}
			s.out.Reset(s.size)
		}
		n := min(len(p.Data)-offset, s.out.Room()-HeaderLen-fragmentFields)
		body := s.out.Add(Fragment, fragmentFields+n)
		binary.BigEndian.PutUint16(body, s.number)
		binary.BigEndian.PutUint16(body[2:], uint16(len(p.Data)))
		binary.BigEndian.PutUint16(body[4:], p.SegmentSize)
		binary.BigEndian.PutUint16(body[6:], uint16(offset))
		offset += copy(body[fragmentFields:], p.Data[offset:])
	}
	return nil
}

// Pad fills the frame with zeros: empty Padding records, and a remainder too
// short to be a record.
func (f *Frame) Pad() {
	clear(f.data[f.end:f.limit])
	f.end = f.limit
}

// Joiner puts fragments together again, in any order. It holds at most
// joinSlots unfinished packets. The zero value is ready; it serves one goroutine.
type Joiner struct {
	slots    [joinSlots]partial
	finished []*splitBuffer
}

type partial struct {
	buffer  *splitBuffer
	name    [6]byte // number, length and segment size
	missing int
	stale   bool
}

// Add takes the body of a Fragment record, and returns the packet that it
// completes, if any. The packet is valid until Recycle.
func (j *Joiner) Add(body []byte) (packet.Packet, bool) {
	if len(body) <= fragmentFields {
		return packet.Packet{}, false
	}
	length, offset := int(binary.BigEndian.Uint16(body[2:])), int(binary.BigEndian.Uint16(body[6:]))
	data := body[fragmentFields:]
	if length > maxSplit || offset+len(data) > length {
		return packet.Packet{}, false
	}
	slot := &j.slots[binary.BigEndian.Uint16(body)%joinSlots]
	if slot.buffer == nil || slot.name != [6]byte(body) {
		if slot.buffer == nil {
			slot.buffer = splitBuffers.Get().(*splitBuffer)
		}
		// Overlapping fragments leave gaps, which must not show another peer's data.
		clear(slot.buffer[:length])
		slot.name, slot.missing, slot.stale = [6]byte(body), length, false
	}
	if slot.missing -= copy(slot.buffer[offset:], data); slot.missing > 0 {
		return packet.Packet{}, false
	}
	whole := slot.buffer
	slot.buffer = nil
	j.finished = append(j.finished, whole)
	return packet.Packet{Data: whole[:length:length], SegmentSize: binary.BigEndian.Uint16(body[4:])}, true
}

// Recycle takes back the packets that Add has returned.
func (j *Joiner) Recycle() {
	for _, buffer := range j.finished {
		splitBuffers.Put(buffer)
	}
	clear(j.finished)
	j.finished = j.finished[:0]
}

// Expire drops the packets that were already unfinished at the last call.
func (j *Joiner) Expire() {
	for i := range j.slots {
		slot := &j.slots[i]
		if slot.buffer != nil && slot.stale {
			splitBuffers.Put(slot.buffer)
			slot.buffer = nil
		}
		slot.stale = true
	}
}
