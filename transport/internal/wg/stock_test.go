package wg

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun/tuntest"

	"smartvpn/internal/packet"
)

// stock is an unchanged wireguard-go device on a bind that can change its
// source address and keeps its last initiation.
type stock struct {
	*account
	t      *testing.T
	hub    *fakeHub
	device *device.Device
	tun    *tuntest.ChannelTUN

	socket     atomic.Pointer[net.UDPConn]
	initiation atomic.Pointer[[]byte]
	mute       atomic.Bool
	cookies    atomic.Int32
	incoming   chan []byte
	stop       chan struct{}
	readers    sync.WaitGroup
}

func newStock(t *testing.T, h *fakeHub, source string) *stock {
	t.Helper()
	s := &stock{account: h.add(), t: t, hub: h, tun: tuntest.NewChannelTUN(), incoming: make(chan []byte, 1000)}
	t.Cleanup(s.readers.Wait)
	s.moveTo(source)
	s.tun.Inbound = make(chan []byte, 1000)
	s.device = device.NewDevice(s.tun.TUN(), s, device.NewLogger(device.LogLevelSilent, ""))
	t.Cleanup(s.device.Close)
	s.set("private_key=%x\npublic_key=%x\npreshared_key=%x\nendpoint=%s\nallowed_ip=0.0.0.0/0\nallowed_ip=::/0\n",
		s.key.Bytes(), h.public[:], s.settings.PresharedKey.Bytes(), h.at(s.addr().Addr()))
	if err := s.device.Up(); err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *stock) set(format string, args ...any) {
	if err := s.device.IpcSet(fmt.Sprintf(format, args...)); err != nil {
		s.t.Fatal(err)
	}
}

func socketAt(t *testing.T, source string) *net.UDPConn {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(source)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	return socket
}

// moveTo leaves the old socket open but deaf, and returns it.
func (s *stock) moveTo(source string) *net.UDPConn {
	socket := socketAt(s.t, source)
	s.readers.Go(func() {
		buffer := make([]byte, 65535)
		for {
			n, err := socket.Read(buffer)
			if err != nil {
				return
			}
			if s.socket.Load() == socket {
				s.incoming <- slices.Clone(buffer[:n])
			}
		}
	})
	return s.socket.Swap(socket)
}

func (s *stock) addr() netip.AddrPort { return s.socket.Load().LocalAddr().(*net.UDPAddr).AddrPort() }
func (s *stock) hubPeer() *device.Peer {
	return s.device.LookupPeer(device.NoisePublicKey(s.hub.public))
}

func (s *stock) Open(uint16) ([]conn.ReceiveFunc, uint16, error) {
	stop := make(chan struct{})
	s.stop = stop
	return []conn.ReceiveFunc{func(bufs [][]byte, sizes []int, endpoints []conn.Endpoint) (int, error) {
		select {
		case message := <-s.incoming:
			if messageType(message) == device.MessageCookieReplyType {
				s.cookies.Add(1)
			}
			sizes[0], endpoints[0] = copy(bufs[0], message), &conn.StdNetEndpoint{}
			return 1, nil
		case <-stop:
			return 0, net.ErrClosed
		}
	}}, 0, nil
}

func (s *stock) Close() error {
	if s.stop != nil {
		close(s.stop)
		s.stop = nil
	}
	return nil
}

func (s *stock) Send(bufs [][]byte, _ conn.Endpoint) error {
	for _, message := range bufs {
		if messageType(message) == device.MessageInitiationType {
			s.initiation.Store(new(slices.Clone(message)))
		}
		if !s.mute.Load() {
			_, _ = s.socket.Load().WriteToUDPAddrPort(message, s.hub.at(s.addr().Addr()))
		}
	}
	return nil
}

func (*stock) SetMark(uint32) error                        { return nil }
func (*stock) BatchSize() int                              { return 1 }
func (*stock) ParseEndpoint(string) (conn.Endpoint, error) { return &conn.StdNetEndpoint{}, nil }

// initiate starts a new handshake, late enough for its timestamp to be newer.
func (s *stock) initiate() {
	time.Sleep(2 * device.HandshakeInitationRate)
	s.hubPeer().ExpireCurrentKeypairs()
	_ = s.hubPeer().SendHandshakeInitiation(false)
}

// up checks that the next packet to reach the hub is one sent now.
func (s *stock) up(source netip.Addr, to netip.Addr) {
	s.t.Helper()
	sent := datagram(source, to, time.Now().String())
	s.tun.Outbound <- sent.Data
	if got := await(s.t, s.arrivals); !bytes.Equal(got.data, sent.Data) || got.from != s.addr() {
		s.t.Fatalf("the hub got %q from %v, want %q from %v", got.data, got.from, sent.Data, s.addr())
	}
}

// down checks that the next packet to reach the client is one sent now.
func (s *stock) down(from, to netip.Addr) {
	s.t.Helper()
	sent := datagram(from, to, time.Now().String())
	if s.peer.Load().Send([]packet.Packet{sent}) != 1 {
		s.t.Fatal("the link refused a packet")
	}
	if got := await(s.t, s.tun.Inbound); !bytes.Equal(got, sent.Data) {
		s.t.Fatalf("the client got %q, want %q", got, sent.Data)
	}
}

func (s *stock) exchange() *stock {
	s.t.Helper()
	s.up(s.inner, hubInner)
	s.down(hubInner, s.inner)
	return s
}
