// Package tcpbatch is the TCP connection under TLS and WebSocket. Call [Wrap].
//
// TLS reads and writes one record of 16 KiB a system call. This layer turns
// those into few large calls, with buffers that it holds only while data flows.
package tcpbatch

import (
	"net"
	"sync"
	"sync/atomic"
	"syscall"
)

const bufferSize = 256 << 10

type buffer [bufferSize]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// Conn is a connection that reads ahead and can gather writes.
type Conn struct {
	net.Conn
	socket *rawSocket // nil on other systems than Linux

	progressed atomic.Bool

	readMu  sync.Mutex
	arrived *buffer
	unread  []byte

	writeMu  sync.Mutex
	gathered *buffer // nil unless gathering
	length   int
}

// Wrap takes over conn.
func Wrap(conn net.Conn) *Conn { return &Conn{Conn: conn, socket: newRawSocket(conn)} }

// Progressed reports whether any bytes have arrived since it was last called.
func (c *Conn) Progressed() bool { return c.progressed.Swap(false) }

func (c *Conn) Read(p []byte) (int, error) {
	if c.socket == nil || len(p) == 0 {
		n, err := c.Conn.Read(p)
		if n > 0 {
			c.progressed.Store(true)
		}
		return n, err
	}
	c.readMu.Lock()
	defer c.readMu.Unlock()
	if c.arrived == nil {
		arrived, n, err := c.socket.read()
		if err != nil {
			return 0, err
		}
		c.arrived, c.unread = arrived, arrived[:n]
		c.progressed.Store(true)
	}
	n := copy(p, c.unread)
	if c.unread = c.unread[n:]; len(c.unread) == 0 {
		buffers.Put(c.arrived)
		c.arrived, c.unread = nil, nil
	}
	return n, nil
}

// Gather holds back what is written until Flush.
func (c *Conn) Gather() {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	if c.gathered == nil {
		c.gathered = buffers.Get().(*buffer)
	}
}

func (c *Conn) Write(p []byte) (int, error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	if c.length+len(p) > bufferSize {
		if err := c.writeGathered(); err != nil {
			return 0, err
		}
	}
	if c.gathered == nil || len(p) > bufferSize {
		return c.writeNow(p)
	}
	c.length += copy(c.gathered[c.length:], p)
	return len(p), nil
}

// Flush writes what was held back and ends the gathering.
func (c *Conn) Flush() error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	err := c.writeGathered()
	if c.gathered != nil {
		buffers.Put(c.gathered)
		c.gathered = nil
	}
	return err
}

func (c *Conn) writeGathered() error {
	if c.length == 0 {
		return nil
	}
	_, err := c.writeNow(c.gathered[:c.length])
	c.length = 0
	return err
}

func (c *Conn) writeNow(p []byte) (int, error) {
	if c.socket == nil {
		return c.Conn.Write(p)
	}
	return c.socket.Write(p)
}

// Listener wraps each connection that it accepts.
type Listener struct{ net.Listener }

// Accept returns a [*Conn].
func (l Listener) Accept() (net.Conn, error) {
	if socket, ok := l.Listener.(syscall.Conn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			LimitSegments(raw)
		}
	}
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return Wrap(conn), nil
}
