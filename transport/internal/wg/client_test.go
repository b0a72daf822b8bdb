package wg

import (
	"errors"
	"net/netip"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"smartvpn/internal/packet"
)

func dial(t *testing.T, h *fakeHub, a *account) *Client {
	t.Helper()
	c, err := Dial(t.Context(), ClientConfig{
		Settings:   Settings{[]netip.Prefix{netip.PrefixFrom(hubInner, 32)}, a.settings.PresharedKey},
		PrivateKey: a.key, PeerKey: h.public, Endpoint: h.at(denied), MTU: 1420,
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	eventually(t, "the client attaches", func() bool { return a.lives.Load() > 0 })
	return c
}

func TestClientGivesUpOnlyOnASilentHub(t *testing.T) {
	h := newHub(t)
	c := dial(t, h, h.add())
	ended := make(chan error, 1)
	go func() { ended <- c.Run(func([]packet.Packet) {}) }()
	peer := c.device.LookupPeer([32]byte(h.public))
	retry := func() {
		peer.ExpireCurrentKeypairs()
		_ = peer.SendHandshakeInitiation(true)
	}
	for range maxUnanswered + 1 {
		time.Sleep(50 * time.Millisecond) // the hub ignores initiations that come faster
		retry()
		eventually(t, "the hub answers", func() bool { return c.unanswered.Load() == 0 })
	}
	h.Close()
	for range maxUnanswered + 1 {
		retry()
	}
	if err := await(t, ended); !errors.Is(err, ErrSilent) || !errors.Is(c.Send(nil), ErrSilent) {
		t.Fatalf("Run returned %v", err)
	}
}

func TestNoAllocationsEitherWay(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector makes pools forget")
	}
	h := newHub(t)
	a := h.add()
	c := dial(t, h, a)
	a.countOnly.Store(true)
	go func() { _ = c.Run(func(batch []packet.Packet) { a.packets.Add(int32(len(batch))) }) }()
	const segments = 20
	super := func(from, to netip.Addr) []packet.Packet {
		p := packet.BuildTCP(netip.AddrPortFrom(from, 1), netip.AddrPortFrom(to, 2), packet.ACK, 0, nil, make([]byte, segments*1000))
		p.SegmentSize = 1000
		return []packet.Packet{p}
	}
	up, down := super(a.inner, hubInner), super(hubInner, a.inner)
	var want atomic.Int32
	deadline := time.Now().Add(patience)
	allocations := testing.AllocsPerRun(500, func() {
		if c.Send(up) != nil || a.peer.Load().Send(down) != 1 {
			t.Fatal("a packet was refused")
		}
		for want.Add(2 * segments); a.packets.Load() < want.Load(); time.Sleep(50 * time.Microsecond) {
			if time.Now().After(deadline) {
				t.Fatal("packets were lost")
			}
		}
	})
	if allocations != 0 {
		t.Fatalf("%v allocations for %d packets", allocations, 2*segments)
	}
}
