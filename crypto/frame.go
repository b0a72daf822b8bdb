package crypto

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"math"

	"golang.org/x/crypto/chacha20poly1305"
	"golang.zx2c4.com/wireguard/replay"
)

// A frame is a counter, the ciphertext and a tag.
const (
	FrameHeaderLen = 4
	FrameTagLen    = chacha20poly1305.Overhead
)

// datagramNonces starts the half of the nonces that the stream never reaches.
const datagramNonces = 1 << 63

var (
	errFrameShort = errors.New("the frame is too short")
	errFrameOrder = errors.New("the frame is replayed or out of order")
	errKeySpent   = errors.New("the key has sealed all the frames it may")
)

// Session holds the keys from one handshake.
type Session struct {
	// Stream opens frames only in the order they were sealed.
	Stream *Channel
	// Datagram opens frames in any order within a window, each at most once.
	Datagram *Channel
}

// Channel seals and opens frames in place, without allocating. One goroutine
// may seal while another opens.
type Channel struct {
	send, receive direction
	window        *replay.Filter // nil on a stream
}

type direction struct {
	aead  cipher.AEAD
	base  uint64
	next  uint64
	nonce [chacha20poly1305.NonceSize]byte // kept here, because a local one would escape
}

func newSession(send, receive [keySize]byte) *Session {
	half := func(key [keySize]byte, base uint64) direction {
		aead, _ := chacha20poly1305.New(key[:]) // fails only on another key size
		return direction{aead: aead, base: base}
	}
	return &Session{
		Stream:   &Channel{send: half(send, 0), receive: half(receive, 0)},
		Datagram: &Channel{half(send, datagramNonces), half(receive, datagramNonces), new(replay.Filter)},
	}
}

func (d *direction) nonceFor(counter uint64) []byte {
	binary.LittleEndian.PutUint64(d.nonce[4:], d.base|counter)
	return d.nonce[:]
}

// Seal encrypts frame, which is the plaintext with [FrameHeaderLen] spare bytes
// before it and [FrameTagLen] after.
func (c *Channel) Seal(frame []byte) error {
	switch {
	case len(frame) < FrameHeaderLen+FrameTagLen:
		return errFrameShort
	case c.send.next > math.MaxUint32:
		return errKeySpent
	}
	binary.BigEndian.PutUint32(frame, uint32(c.send.next))
	text := frame[FrameHeaderLen : len(frame)-FrameTagLen]
	c.send.aead.Seal(text[:0], c.send.nonceFor(c.send.next), text, nil)
	c.send.next++
	return nil
}

// Open returns the plaintext, a part of frame. A frame that fails is
// overwritten, and leaves the channel as it was.
func (c *Channel) Open(frame []byte) ([]byte, error) {
	if len(frame) < FrameHeaderLen+FrameTagLen {
		return nil, errFrameShort
	}
	counter, sealed := uint64(binary.BigEndian.Uint32(frame)), frame[FrameHeaderLen:]
	if c.window == nil && counter != c.receive.next {
		return nil, errFrameOrder
	}
	text, err := c.receive.aead.Open(sealed[:0], c.receive.nonceFor(counter), sealed, nil)
	if err != nil {
		return nil, err
	}
	if c.window != nil && !c.window.ValidateCounter(counter, math.MaxUint32+1) {
		return nil, errFrameOrder
	}
	c.receive.next++
	return text, nil
}
