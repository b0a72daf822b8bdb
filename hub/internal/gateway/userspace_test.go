package gateway

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"smartvpn/internal/netstack"
	"smartvpn/internal/packet"
)

func TestWhereTheUserspaceGatewayDials(t *testing.T) {
	prefix, addrPort := netip.MustParsePrefix, netip.MustParseAddrPort
	host := &hostView{[]netip.Prefix{prefix("192.0.2.1/24"), prefix("10.0.5.1/24")}}
	for _, test := range []struct {
		dst, want, management string
		noNAT, noAddress      bool
	}{
		{dst: "10.0.5.7:80", want: "10.0.5.7:80"},
		{dst: "10.77.0.1:22", want: "192.0.2.1:22"},
		{dst: "[fd77::1]:22", want: "192.0.2.1:22"},
		{dst: "10.77.0.1:22", noAddress: true},
		{dst: "127.0.0.1:80"},
		{dst: "[::1]:80"},
		{dst: "0.0.0.0:80"},
		{dst: "169.254.169.254:80"},
		{dst: "[::ffff:10.0.5.7]:80"},
		{dst: "10.0.5.255:9"},
		{dst: "10.0.5.7:80", noNAT: true},
		{dst: "10.0.5.1:80", noNAT: true, want: "10.0.5.1:80"},
		{dst: "10.77.0.1:8080", management: "192.0.2.1:8080"},
		{dst: "10.0.5.1:8080", management: "0.0.0.0:8080"},
		{dst: "10.0.5.7:8080", management: "0.0.0.0:8080", want: "10.0.5.7:8080"},
		{dst: "10.77.0.1:8080", management: "127.0.0.1:8080", want: "192.0.2.1:8080"},
	} {
		g := &userspace{cfg: Config{Addresses: []netip.Prefix{prefix("10.77.0.1/16"), prefix("fd77::1/64")}, NAT: !test.noNAT}}
		g.cfg.Management, _ = netip.ParseAddrPort(test.management)
		if g.host.Store(host); test.noAddress {
			g.host.Store(&hostView{})
		}
		if got, ok := g.outside(addrPort(test.dst)); ok != (test.want != "") || ok && got != addrPort(test.want) {
			t.Errorf("%+v: got %v, %v", test, got, ok)
		}
	}
}

func TestFlowsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, c := netip.MustParseAddr("10.77.0.2"), netip.MustParseAddr("10.77.0.3"), netip.MustParseAddr("10.77.0.4")
		for _, full := range []whenFull{refuseNew, evictIdlest} {
			set := newFlowSet(3, 2, full)
			busy, idle, other := set.add(t.Context(), a), set.add(t.Context(), a), set.add(t.Context(), b)
			time.Sleep(time.Second)
			busy.touch()
			if extra := set.add(t.Context(), a); (extra != nil) != (full == evictIdlest) || (idle.ctx.Err() != nil) != (full == evictIdlest) {
				t.Errorf("evict = %v: got %v, and the idle flow has %v", full, extra, idle.ctx.Err())
			}
			if set.add(t.Context(), c) != nil || busy.ctx.Err() != nil || other.ctx.Err() != nil {
				t.Error("a full set took a stranger, or dropped a flow that it should keep")
			}
			if other.remove(); set.add(t.Context(), c) == nil {
				t.Error("a freed place was not given out")
			}
		}
	})
}

// clientOfUserspace returns a client's stack, and the far ends of what the gateway dials for it.
func clientOfUserspace(t *testing.T) (*netstack.Stack, chan net.Conn) {
	client, err := netstack.New(1420)
	if err != nil {
		t.Fatal(err)
	}
	dialled := make(chan net.Conn, 1)
	g, err := startUserspace(Config{MTU: 1420, NAT: true, Deliver: func(batch []packet.Packet) { _ = client.Write(batch) }},
		func(context.Context, string, string) (net.Conn, error) {
			near, far := net.Pipe()
			dialled <- far
			return near, nil
		})
	if err = errors.Join(err, client.SetAddresses([]netip.Prefix{netip.MustParsePrefix("10.77.0.2/16")})); err != nil {
		t.Fatal(err)
	}
	go func() {
		for batch, err := client.Read(); err == nil; batch, err = client.Read() {
			g.Send(batch)
		}
	}()
	t.Cleanup(func() { _, _ = g.Close(), client.Close() })
	return client, dialled
}

func TestIdleUDPFlowEnds(t *testing.T) {
	client, dialled := clientOfUserspace(t)
	conn, err := client.DialUDP(netip.MustParseAddrPort("198.51.100.7:53"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, "question"); err != nil {
		t.Fatal(err)
	}
	began, far := time.Now(), <-dialled
	if all, err := io.ReadAll(far); string(all) != "question" || err != nil || time.Since(began) < dnsIdle/2 {
		t.Errorf("got %q, %v after %v", all, err, time.Since(began))
	}
}
