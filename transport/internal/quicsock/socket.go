// Package quicsock puts quic-go on our batching UDP socket, and keeps clients
// from roaming where they may not. Call [New], and on the hub [NewGuard].
package quicsock

import (
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"

	"smartvpn/internal/udp"
)

// IDLength is the length of both sides' connection IDs. With it quic-go's
// largest datagram makes a packet of exactly the path's size, and only such
// packets does it gather into one GSO send.
const IDLength = 17

// call is what a hub that has started sends to the clients it had. Its first byte
// tells QUIC that it is none of its own.
const call = "\x00smartvpn.1 call"

// Socket is a [github.com/quic-go/quic-go.OOBCapablePacketConn].
type Socket struct {
	*udp.Conn
	guard    *Guard
	tolerant atomic.Bool
	called   atomic.Pointer[func()]

	unread    []udp.Datagram
	addresses [64]*net.UDPAddr // recent senders, to spare an allocation a packet
}

// New adapts conn. The guard is nil on a client.
func New(conn *udp.Conn, guard *Guard) *Socket { return &Socket{Conn: conn, guard: guard} }

// Tolerate makes failed writes count as lost packets from now on. Otherwise
// quic-go ends a connection when its network is away for a moment.
func (s *Socket) Tolerate() { s.tolerant.Store(true) }

func (s *Socket) fill() (err error) {
	for len(s.unread) == 0 && err == nil {
		if s.unread, err = s.Read(); s.guard != nil {
			s.guard.screen(s.unread)
		} else {
			s.findCalls()
		}
	}
	return err
}

// Call sends a call. Its loss is for the caller to allow for.
func (s *Socket) Call(to netip.AddrPort) {
	_, _ = s.WriteTo([]byte(call), net.UDPAddrFromAddrPort(to))
}

// OnCall names a function, which must not block, for each call that arrives.
// Anybody can send one.
func (s *Socket) OnCall(called func()) { s.called.Store(&called) }

func (s *Socket) findCalls() {
	for _, d := range s.unread {
		if string(d.Data) != call {
			continue
		}
		if called := s.called.Load(); called != nil {
			(*called)()
		}
	}
}

func (s *Socket) address(from netip.AddrPort) *net.UDPAddr {
	slot := &s.addresses[int(from.Port())%len(s.addresses)]
	if *slot == nil || (*slot).AddrPort() != from {
		*slot = net.UDPAddrFromAddrPort(from)
	}
	return *slot
}

// ReadBatch hands out the datagrams of one system call, a few at a time.
func (s *Socket) ReadBatch(messages []ipv4.Message, _ int) (int, error) {
	if err := s.fill(); err != nil {
		return 0, err
	}
	n := min(len(messages), len(s.unread))
	for i, d := range s.unread[:n] {
		m := &messages[i]
		m.N, m.NN, m.Addr = copy(m.Buffers[0], d.Data), putLocal(m.OOB, d.Local), s.address(d.Remote)
	}
	s.unread = s.unread[n:]
	return n, nil
}

// ReadMsgUDP reads one datagram.
func (s *Socket) ReadMsgUDP(b, oob []byte) (n, oobn, flags int, from *net.UDPAddr, err error) {
	if err := s.fill(); err != nil {
		return 0, 0, 0, nil, err
	}
	d := s.unread[0]
	s.unread = s.unread[1:]
	return copy(b, d.Data), putLocal(oob, d.Local), 0, s.address(d.Remote), nil
}

// ReadFrom reads one datagram.
func (s *Socket) ReadFrom(b []byte) (int, net.Addr, error) {
	n, _, _, from, err := s.ReadMsgUDP(b, nil)
	return n, from, err
}

// WriteMsgUDP heeds the source address and the segment size in oob.
func (s *Socket) WriteMsgUDP(b, oob []byte, to *net.UDPAddr) (n, oobn int, err error) {
	local, segmentSize := parseControl(oob)
	err = s.WriteSegments(b, segmentSize, udp.Path{Remote: AddrPort(to), Local: local})
	if err != nil && (!s.tolerant.Load() || errors.Is(err, net.ErrClosed)) {
		return 0, 0, err
	}
	return len(b), len(oob), nil
}

// WriteTo writes one datagram.
func (s *Socket) WriteTo(b []byte, to net.Addr) (int, error) {
	n, _, err := s.WriteMsgUDP(b, nil, to.(*net.UDPAddr))
	return n, err
}

// LocalAddr is the address that the socket is bound to.
func (s *Socket) LocalAddr() net.Addr { return net.UDPAddrFromAddrPort(s.Conn.LocalAddr()) }

// SetDeadline sets both deadlines.
func (s *Socket) SetDeadline(t time.Time) error {
	return errors.Join(s.SetReadDeadline(t), s.SetWriteDeadline(t))
}

// SetReadBuffer does nothing: the socket already has the most it can get.
func (*Socket) SetReadBuffer(int) error { return nil }

// SetWriteBuffer does nothing: the socket already has the most it can get.
func (*Socket) SetWriteBuffer(int) error { return nil }

// AddrPort converts one of quic-go's addresses.
func AddrPort(addr net.Addr) netip.AddrPort {
	a := addr.(*net.UDPAddr).AddrPort()
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}
