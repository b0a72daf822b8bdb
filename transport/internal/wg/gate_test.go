package wg

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"golang.zx2c4.com/wireguard/device"

	"smartvpn/crypto"
	"smartvpn/internal/udp"
)

// knock offers an initiation with a right MAC, and with a cookie if proven.
func knock(t *testing.T, g *gate, key crypto.PublicKey, from netip.AddrPort, proven bool) {
	var macs device.CookieGenerator
	macs.Init(device.NoisePublicKey(key))
	message := make([]byte, device.MessageInitiationSize)
	macs.AddMacs(message)
	if proven {
		reply, err := g.cookies.CreateReply(message, 0, from.AppendTo(nil))
		if err != nil || !macs.ConsumeReply(reply) {
			t.Fatal("no cookie", err)
		}
		macs.AddMacs(message)
	}
	g.offer(udp.Datagram{Data: message, Path: udp.Path{Remote: from}})
}

func TestFloodCannotKeepAProvenSourceOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key := crypto.NewPrivateKey().Public()
		g, client, flooder := newGate(key), netip.MustParseAddrPort("127.0.0.2:1"), netip.MustParseAddrPort("127.1.0.0:1")
		for g.sourceOf(flooder.Addr()) == g.sourceOf(client.Addr()) {
			flooder = netip.AddrPortFrom(flooder.Addr().Next(), 1)
		}
		knock(t, g, crypto.NewPrivateKey().Public(), client, false)
		if len(g.unproven)+len(g.challenge) != 0 {
			t.Fatal("a wrong MAC passed")
		}
		for range 200 {
			knock(t, g, key, client, false) // in the client's name
			knock(t, g, key, flooder, true)
		}
		if len(g.unproven) != sourceBurst || len(g.proven) != sourceShare {
			t.Fatalf("queued %d without a cookie and %d with", len(g.unproven), len(g.proven))
		}
		for i := range 200 {
			knock(t, g, key, netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 2, 0, byte(i)}), 1), false)
		}
		knock(t, g, key, client, true)
		for range sourceShare {
			g.next(nil)
		}
		if in, _ := g.next(nil); in.path.Remote != client || in.source == nil {
			t.Fatalf("served %v instead of the client", in.path.Remote)
		}

		for len(g.unproven) > 0 {
			g.next(nil)
		}
		if knock(t, g, key, client, false); len(g.unproven) != 0 {
			t.Fatal("no cookie was asked for under load")
		}
		time.Sleep(device.UnderLoadAfterTime)
		if knock(t, g, key, client, false); len(g.unproven) != 1 {
			t.Fatal("a cookie was still asked for after the load")
		}
	})
}

func TestStockPeerPassesWithACookie(t *testing.T) {
	h := newHub(t)
	c := newStock(t, h, "127.0.0.2")
	c.mute.Store(true)
	c.initiate()
	c.mute.Store(false)
	h.gate.challenge <- initiation{message: [device.MessageInitiationSize]byte(*c.initiation.Load()), path: udp.Path{Remote: c.addr()}}
	eventually(t, "the cookie arrives", func() bool { return c.cookies.Load() > 0 })
	c.initiate()
	c.exchange()
	if !h.gate.cookies.CheckMAC2(*c.initiation.Load(), c.addr().AppendTo(nil)) {
		t.Fatal("the initiation did not carry the gate's cookie")
	}
}
