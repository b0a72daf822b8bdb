// Package udp is the UDP socket under both QUIC and WireGuard. Call [Listen].
//
// On Linux it moves batches with recvmmsg, sendmmsg, GRO and GSO, and answers
// from the local address that the peer used. Elsewhere, and with
// HUB_NO_OFFLOAD=1, it moves one datagram a call. Neither path allocates.
package udp

import (
	"context"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

const (
	maxDatagram  = 65535
	socketBuffer = 7 << 20
	maxSegments  = 64 // what every kernel with GSO takes in one message
)

// Path is the two ends of a datagram's way. IPv4 addresses are never mapped.
type Path struct {
	Remote netip.AddrPort
	// Local is the address that the peer sent to. When it is zero or no longer
	// exists, the system chooses the source.
	Local netip.Addr
}

// Datagram is one received datagram.
type Datagram struct {
	Data []byte
	Path
}

// Conn is a UDP socket. One goroutine may read while any number write.
type Conn struct {
	socket *net.UDPConn
	batch  *batcher // nil on the plain path

	plainBuffer []byte
	plainResult [1]Datagram
}

// Listen opens a socket on host:port. With no host or a wildcard it serves
// every address family that the system has. If control is not nil it is called
// before the socket is bound, as in [net.ListenConfig].
func Listen(address string, control func(network, address string, c syscall.RawConn) error) (*Conn, error) {
	config := net.ListenConfig{Control: control}
	socket, err := config.ListenPacket(context.Background(), "udp", address)
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket.(*net.UDPConn)}
	// Some systems refuse a size past their limit instead of clamping it.
	for size := socketBuffer; size >= maxDatagram; size /= 2 {
		if c.socket.SetReadBuffer(size) == nil && c.socket.SetWriteBuffer(size) == nil {
			break
		}
	}
	if os.Getenv("HUB_NO_OFFLOAD") != "1" {
		c.batch = newBatcher(c.socket)
	}
	return c, nil
}

// Read waits for at least one datagram. The result is valid until the next call.
func (c *Conn) Read() ([]Datagram, error) {
	if c.batch != nil {
		return c.batch.read()
	}
	if c.plainBuffer == nil {
		c.plainBuffer = make([]byte, maxDatagram)
	}
	n, from, err := c.socket.ReadFromUDPAddrPort(c.plainBuffer)
	if err != nil {
		return nil, err
	}
	c.plainResult[0] = Datagram{c.plainBuffer[:n:n], Path{Remote: unmap(from)}}
	return c.plainResult[:], nil
}

// Write sends datagrams in order along one path, and stops at the first error.
func (c *Conn) Write(datagrams [][]byte, to Path) error {
	if c.batch != nil {
		return c.batch.write(datagrams, to)
	}
	for _, data := range datagrams {
		if _, err := c.socket.WriteToUDPAddrPort(data, to.Remote); err != nil {
			return err
		}
	}
	return nil
}

// WriteSegments sends data as datagrams of the given size, of which the last
// may be shorter. A size of 0 sends it whole.
func (c *Conn) WriteSegments(data []byte, size int, to Path) error {
	if size <= 0 {
		size = len(data)
	}
	var pieces [maxSegments][]byte
	for len(data) > 0 {
		n := 0
		for ; n < len(pieces) && len(data) > 0; n++ {
			cut := min(size, len(data))
			pieces[n], data = data[:cut], data[cut:]
		}
		if err := c.Write(pieces[:n], to); err != nil {
			return err
		}
	}
	return nil
}

// LocalAddr is the address that the socket is bound to.
func (c *Conn) LocalAddr() netip.AddrPort {
	return unmap(c.socket.LocalAddr().(*net.UDPAddr).AddrPort())
}

// SetReadDeadline also interrupts a Read that is waiting.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.socket.SetReadDeadline(t) }

// SetWriteDeadline also interrupts a Write that is waiting.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.socket.SetWriteDeadline(t) }

// SyscallConn gives access to the socket's options.
func (c *Conn) SyscallConn() (syscall.RawConn, error) { return c.socket.SyscallConn() }

// Close makes Read and Write return [net.ErrClosed].
func (c *Conn) Close() error { return c.socket.Close() }

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
