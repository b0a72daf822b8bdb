package transport_test

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"smartvpn/crypto"
	"smartvpn/internal/packet"
	"smartvpn/transport"
)

// wgMirror admits one key, and reports what its port is told.
type wgMirror struct {
	key      crypto.PublicKey
	grant    transport.Grant
	links    chan transport.Link
	packets  chan []byte
	detached chan transport.Reason
}

func (m *wgMirror) Admit(kind transport.Kind, key crypto.PublicKey, _ netip.Addr) (transport.Grant, error) {
	if kind != transport.WireGuard || key != m.key {
		return transport.Grant{}, transport.ReasonUnknownKey
	}
	return m.grant, nil
}

func (m *wgMirror) Attach(_ crypto.PublicKey, link transport.Link) (transport.Port, transport.Grant, error) {
	m.links <- link
	return m, m.grant, nil
}

func (m *wgMirror) Receive(_ netip.AddrPort, batch []transport.Packet) {
	for _, p := range batch {
		m.packets <- bytes.Clone(p.Data)
	}
}
func (*wgMirror) Permits(netip.Addr) bool          { return true }
func (*wgMirror) Forged()                          {}
func (m *wgMirror) Detach(reason transport.Reason) { m.detached <- reason }

func TestWireGuardDialAndListen(t *testing.T) {
	hubKey, key := crypto.NewPrivateKey(), crypto.NewPrivateKey()
	m := &wgMirror{
		key: key.Public(), links: make(chan transport.Link, 1), packets: make(chan []byte, 9), detached: make(chan transport.Reason, 1),
		grant: transport.Grant{
			Addresses:    []netip.Prefix{netip.MustParsePrefix("10.0.0.2/24")},
			Subnets:      []netip.Prefix{netip.MustParsePrefix("10.5.0.0/16")},
			PresharedKey: crypto.NewPresharedKey(),
		},
	}
	server, err := transport.ListenWireGuard(transport.WireGuardServerConfig{Address: "127.0.0.1:0", PrivateKey: hubKey, Handler: m})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	controlled := false
	config := transport.WireGuardDialConfig{
		PrivateKey: crypto.NewPrivateKey(), PeerKey: hubKey.Public(), PresharedKey: m.grant.PresharedKey,
		Endpoint: server.Addr().String(), Keepalive: 25 * time.Second,
		AllowedIPs: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")},
		Control:    func(string, string, syscall.RawConn) error { controlled = true; return nil },
	}
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	if _, err := transport.DialWireGuard(ctx, config); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("an unknown key got %v", err)
	}
	config.PrivateKey = key
	conn, err := transport.DialWireGuard(t.Context(), config)
	if err != nil || !controlled {
		t.Fatalf("dial: %v; control called: %v", err, controlled)
	}
	defer conn.Close()
	delivered, ended := make(chan []byte, 1), make(chan error, 1)
	go func() {
		ended <- conn.Run(func(batch []transport.Packet) { delivered <- bytes.Clone(batch[0].Data) }, nil)
	}()

	build := func(from, to string) transport.Packet {
		return packet.BuildUDP(netip.MustParseAddrPort(from+":1"), netip.MustParseAddrPort(to+":1"), nil)
	}
	neighbour, own, behind := build("10.0.0.3", "10.0.0.1"), build("10.0.0.2", "10.0.0.1"), build("10.5.0.9", "10.0.0.1")
	if err := conn.Send([]transport.Packet{neighbour, own, behind}); err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(<-m.packets, own.Data) || !bytes.Equal(<-m.packets, behind.Data) {
		t.Fatal("want the packets from the client's own address and subnet alone")
	}
	link, reply := <-m.links, build("10.0.0.1", "10.0.0.2")
	if link.Send([]transport.Packet{reply}) != 1 || !bytes.Equal(<-delivered, reply.Data) {
		t.Fatal("the reply did not arrive whole")
	}
	link.Close(transport.ReasonDisabled)
	conn.Close()
	if reason, err := <-m.detached, <-ended; reason != transport.ReasonDisabled || !errors.Is(err, transport.ReasonClosed) {
		t.Fatalf("detached with %v; Run returned %v", reason, err)
	}

	for endpoint, want := range map[string]string{"127.0.0.1": "missing port", "127.0.0.1:0": "from 1 to 65535"} {
		config.Endpoint = endpoint
		if _, err := transport.DialWireGuard(t.Context(), config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("endpoint %s: got %v, want %q", endpoint, err, want)
		}
	}
}
