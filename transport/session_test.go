package transport

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"smartvpn/internal/packet"
)

func TestPacketsOfEverySizeCross(t *testing.T) {
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		for _, host := range []string{"127.0.0.1", "::1"} {
			probe, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
			if err != nil {
				t.Skipf("this host has no %s: %v", host, err)
			}
			probe.Close()
			h := startEchoHub(t, host, ServerConfig{})
			c := h.connect(t, kind)
			if c.Kind() != kind || c.Grant().ClientID != h.client.PrivateKey.Public().String() {
				t.Fatalf("got %s with %+v", c.Kind(), c.Grant())
			}
			for _, size := range []int{28, 1137, 1138, 1280, 1420, 9000} {
				c.echo(t, size)
			}
			if from := c.port.from.Load().Addr().String(); from != host {
				t.Errorf("the hub saw %s, want %s", from, host)
			}
		}
	})
}

func TestSuperPacketsAreCutOnlyWhereNeeded(t *testing.T) {
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		c := startEchoHub(t, "127.0.0.1", ServerConfig{}).connect(t, kind)
		for _, size := range []int{64000, packet.MaxSize} {
			payload := randomUDP(size - 12).Data[28:]
			p := packet.BuildTCP(netip.MustParseAddrPort("10.0.0.2:1"), netip.MustParseAddrPort("10.0.0.1:2"), packet.ACK, 0, nil, payload)
			p.SegmentSize = 1380
			if err := c.Send([]Packet{p}); err != nil {
				t.Fatal(err)
			}
			var got []byte
			pieces := 0
			for ; len(got) < len(payload); pieces++ {
				got = append(got, await(t, "piece", c.packets).Data[40:]...)
			}
			if whole := kind == WebSocket && size == 64000; !slices.Equal(got, payload) || whole != (pieces == 1) {
				t.Errorf("%d bytes came as %d in %d pieces", size, len(got), pieces)
			}
		}
	})
}

func TestGrantLargerThanAFrame(t *testing.T) {
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		c := startEchoHub(t, "127.0.0.1", ServerConfig{}).connect(t, kind)
		var grant Grant
		for i := range 10000 {
			grant.Routes = append(grant.Routes, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 24))
		}
		c.port.link.Update(grant)
		if got := await(t, "grant", c.grants); !slices.Equal(got.Routes, grant.Routes) {
			t.Errorf("got %d routes", len(got.Routes))
		}
		c.echo(t, 100)
	})
}

func TestEachSideLearnsWhyASessionEnded(t *testing.T) {
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		before := goleak.IgnoreCurrent()
		t.Cleanup(func() { goleak.VerifyNone(t, before) })
		h := startEchoHub(t, "127.0.0.1", ServerConfig{})
		for _, way := range []struct {
			reason Reason
			end    func(*liveClient)
		}{
			{ReasonRotated, func(c *liveClient) { c.port.link.Close(ReasonRotated) }},
			{"from-a-later-version", func(c *liveClient) { c.port.link.Close("from-a-later-version") }},
			{ReasonClosed, func(c *liveClient) { c.Close() }},
			{ReasonShutdown, func(*liveClient) { h.Close() }},
		} {
			c := h.connect(t, kind)
			sendError := make(chan error)
			go func() {
				var err error
				for batch := []Packet{{Data: make([]byte, 1400)}}; err == nil; time.Sleep(time.Millisecond) {
					err = c.Send(batch)
					for len(c.packets) > 0 {
						<-c.packets
					}
				}
				sendError <- err
			}()
			eventually(t, "traffic", func() bool { return c.port.packets.Load() > 5 })
			way.end(c)
			for _, err := range []error{await(t, "end", c.ended), await(t, "failed send", sendError), await(t, "detach", c.port.detached)} {
				if !errors.Is(err, way.reason) {
					t.Errorf("got %v, want %s", err, string(way.reason))
				}
			}
			if c.port.link.Send([]Packet{randomUDP(100)}) != 0 {
				t.Error("a closed link took a packet")
			}
		}
	})
}

func TestRekeyingLosesNoPacket(t *testing.T) {
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		t.Parallel()
		c := startEchoHub(t, "127.0.0.1", ServerConfig{Keepalive: time.Second, rekeyEvery: time.Second}).connect(t, kind)
		keys := c.port.link.(nativeLink).session.keys
		for deadline := time.Now().Add(patience); keys.sending.Load().epoch < 2; {
			if c.echo(t, 3000); time.Now().After(deadline) {
				t.Fatal("the keys were not replaced")
			}
		}
		eventually(t, "the old keys are gone", func() bool { return keys.previous.Load() == nil })
		c.echo(t, 3000)
	})
}

func TestClientThatNeverRekeysIsCut(t *testing.T) {
	h := startEchoHub(t, "127.0.0.1", ServerConfig{Keepalive: time.Second, rekeyEvery: 100 * time.Millisecond})
	h.client.rekeyEvery = time.Hour
	if err := await(t, "end", h.connect(t, WebSocket).ended); !errors.Is(err, ReasonProtocol) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyASilentPeerTimesOut(t *testing.T) {
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		t.Parallel()
		h := startEchoHub(t, "127.0.0.1", ServerConfig{Keepalive: 500 * time.Millisecond})
		idle := h.connect(t, kind)
		silent := must(h.client.handshake(t.Context(), openKind(t, kind, h.client)))
		confirmByHand(t, silent)
		if reason := await(t, "detach", await(t, "attach", h.attached).detached); reason != ReasonTimeout {
			t.Errorf("got %v", reason)
		}
		time.Sleep(500 * time.Millisecond)
		idle.echo(t, 100)
	})
}

func TestStalledClientCannotBlockTheHub(t *testing.T) {
	h := startEchoHub(t, "127.0.0.1", ServerConfig{})
	confirmByHand(t, must(h.client.handshake(t.Context(), openKind(t, WebSocket, h.client))))
	stalled, batch, taken := await(t, "attach", h.attached), []Packet{randomUDP(60000)}, 0
	for range 5000 {
		taken += stalled.link.Send(batch)
	}
	if taken == 0 || taken > 1000 {
		t.Errorf("the link took %d packets of 60 kB", taken)
	}
	h.connect(t, WebSocket).echo(t, 1420)
	stalled.link.Close(ReasonDisabled)
	if reason := await(t, "detach", stalled.detached); reason != ReasonDisabled {
		t.Errorf("got %v", reason)
	}
}
