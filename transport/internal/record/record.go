// Package record lays out what is inside the native protocol's sealed frames.
// Call [Get] for a frame to fill, and [Next] to read one.
package record

import (
	"encoding/binary"
	"sync"

	"smartvpn/crypto"
	"smartvpn/internal/packet"
)

// Type says what a record holds.
type Type byte

// The record types. A reader skips any other.
const (
	Padding Type = iota
	Packet
	Fragment
	Confirm
	Grant
	GrantPart
	Disconnect
	RekeyRequest
	RekeyAnswer
	Probe
	ProbeAnswer
	Ping
	Pong
)

// The sizes of a frame and its parts.
const (
	MaxFrame  = 65535
	HeaderLen = 3
	// Overhead is what a frame takes beside its records.
	Overhead = frameStart + crypto.FrameTagLen
	MaxBody  = MaxFrame - Overhead - HeaderLen

	frameStart      = 1 + crypto.FrameHeaderLen // the key's epoch comes first
	packetHeaderLen = HeaderLen + 2
	maxPacket       = MaxFrame - Overhead - packetHeaderLen
)

// Next takes the first record off records, and reports false if it is cut short.
func Next(records []byte) (t Type, body, rest []byte, ok bool) {
	if len(records) < HeaderLen {
		return 0, nil, nil, false
	}
	end := HeaderLen + int(binary.BigEndian.Uint16(records[1:]))
	if end > len(records) {
		return 0, nil, nil, false
	}
	return Type(records[0]), records[HeaderLen:end:end], records[end:], true
}

// ParsePacket reads the body of a Packet record.
func ParsePacket(body []byte) (packet.Packet, bool) {
	if len(body) <= 2 {
		return packet.Packet{}, false
	}
	return packet.Packet{Data: body[2:], SegmentSize: binary.BigEndian.Uint16(body)}, true
}

// Frame is a pooled buffer in which records are laid out ready to be sealed in place.
type Frame struct {
	data       []byte
	end, limit int
	next       *Frame // in a Queue
}

var frames = sync.Pool{New: func() any { return &Frame{data: make([]byte, MaxFrame+1)} }}

// Get returns an empty frame of the largest size.
func Get() *Frame {
	f := frames.Get().(*Frame)
	f.Reset(MaxFrame)
	return f
}

// Release gives the frame back to the pool.
func (f *Frame) Release() { frames.Put(f) }

// Reset empties the frame, and sets the most that it may take when sealed.
func (f *Frame) Reset(size int) { f.end, f.limit = frameStart, size-crypto.FrameTagLen }

// Space is the whole buffer, for reading into. It is longer than any frame.
func (f *Frame) Space() []byte { return f.data }

// Records is the plaintext so far.
func (f *Frame) Records() []byte { return f.data[frameStart:f.end] }

// Room is how many more bytes of records fit.
func (f *Frame) Room() int { return f.limit - f.end }

// Add appends a record that fits, and returns its body for the caller to overwrite.
func (f *Frame) Add(t Type, length int) []byte {
	record := f.data[f.end : f.end+HeaderLen+length]
	f.end += len(record)
	record[0] = byte(t)
	binary.BigEndian.PutUint16(record[1:], uint16(length))
	return record[HeaderLen:]
}

func (f *Frame) addPacket(length int, segmentSize uint16) []byte {
	body := f.Add(Packet, 2+length)
	binary.BigEndian.PutUint16(body, segmentSize)
	return body[2:]
}

// Seal encrypts the records in place and returns the frame as it is sent.
func (f *Frame) Seal(epoch byte, channel *crypto.Channel) ([]byte, error) {
	sealed := f.data[:f.end+crypto.FrameTagLen]
	sealed[0] = epoch
	return sealed, channel.Seal(sealed[1:])
}

// Frames is a supply of frames to write packets into.
type Frames interface {
	// WithRoom returns a frame with room for n bytes, or nil if there is none.
	WithRoom(n int) *Frame
}

// Write copies p into frames, whole if a frame can hold it and cut otherwise.
// It reports false if frames ran out. What can be neither is dropped.
func Write(to Frames, p packet.Packet) bool {
	if len(p.Data) == 0 {
		return true
	}
	if len(p.Data) <= maxPacket {
		f := to.WithRoom(packetHeaderLen + len(p.Data))
		if f != nil {
			copy(f.addPacket(len(p.Data), p.SegmentSize), p.Data)
		}
		return f != nil
	}
	pieces := packet.Cut(p)
	for n := pieces.NextLen(); n > 0 && n <= maxPacket; n = pieces.NextLen() {
		f := to.WithRoom(packetHeaderLen + n)
		if f == nil {
			return false
		}
		pieces.NextUnsummed(f.addPacket(n, p.SegmentSize))
	}
	return true
}
