package netstack

import (
	"errors"
	"io"
	"net"
	"sync"
)

// A direction starts with a small buffer, and takes the large one while data comes in bulk.
const smallBuffer, largeBuffer = 4 << 10, 128 << 10

var largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}

// Relay copies between two stream connections until both directions have ended,
// and closes them. It passes a half-close on. A failure resets both, so that a
// cut transfer does not look complete.
func Relay(a, b net.Conn) {
	defer a.Close()
	defer b.Close()
	pass := func(to, from net.Conn) {
		err := copyStream(to, from)
		if half, ok := to.(interface{ CloseWrite() error }); ok && err == nil {
			_ = half.CloseWrite() // The other direction notices a dead connection.
			return
		}
		if err == nil {
			to.Close()
			return
		}
		Reset(a)
		Reset(b)
	}
	var other sync.WaitGroup
	other.Go(func() { pass(a, b) })
	pass(b, a)
	other.Wait()
}

// Reset closes a connection so that its other end sees a failure, not an end.
func Reset(conn net.Conn) {
	if lingering, ok := conn.(interface{ SetLinger(int) error }); ok {
		_ = lingering.SetLinger(0) // It may be closed already.
	}
	conn.Close()
}

func copyStream(to io.Writer, from io.Reader) error {
	small := make([]byte, smallBuffer)
	move := func(buf []byte) (int, error) {
		n, err := from.Read(buf)
		if n > 0 {
			if _, err := to.Write(buf[:n]); err != nil {
				return n, err
			}
		}
		return n, err
	}
	for {
		n, err := move(small)
		if n == smallBuffer && err == nil {
			large := largeBuffers.Get().(*[largeBuffer]byte)
			for n >= smallBuffer && err == nil {
				n, err = move(large[:])
			}
			largeBuffers.Put(large)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}
