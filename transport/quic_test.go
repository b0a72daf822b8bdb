package transport

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
)

func TestQUICRoamsOnlyWherePermitted(t *testing.T) {
	h := startEchoHub(t, "127.0.0.1", ServerConfig{})
	relay := h.behindRelay(t)
	relay.limit.Store(1280 - 48)
	c := h.connect(t, QUIC)
	c.echo(t, 1420)

	allowed := netip.MustParseAddr("127.0.0.3")
	relay.rebind(allowed)
	eventually(t, "the hub follows", func() bool {
		c.echoDespiteLoss(t, 1420)
		return c.port.from.Load().Addr() == allowed
	})

	time.Sleep(300 * time.Millisecond) // for what is still on its way
	relay.rebind(deniedAddr)
	before := c.port.packets.Load()
	eventually(t, "packets are refused", func() bool {
		_ = c.Send([]Packet{randomUDP(50)})
		return c.port.refused.Load() >= 5
	})
	if passed := c.port.packets.Load() - before; passed != 0 {
		t.Errorf("%d packets passed from a denied address", passed)
	}
	relay.rebind(allowed)
	c.echoDespiteLoss(t, 1420)
}

func TestQUICFillsThePathAndSurvivesItsShrinking(t *testing.T) {
	h := startEchoHub(t, "127.0.0.1", ServerConfig{Keepalive: time.Second})
	relay := h.behindRelay(t)
	c := h.connect(t, QUIC)
	// Only a probe of the path's size sets the largest, so its like are exactly full.
	eventually(t, "full packets", func() bool {
		c.echoDespiteLoss(t, 9000)
		return relay.largest.Load() > 1400 && relay.full.Load() > 100
	})
	relay.limit.Store(1280 - 48)
	c.echoDespiteLoss(t, 1420)
}

func TestQUICClientNoticesARestartedHub(t *testing.T) {
	h := startEchoHub(t, "127.0.0.1", ServerConfig{})
	relay := h.behindRelay(t)
	c := h.connect(t, QUIC)
	c.echo(t, 100)
	relay.hub.Store(&startEchoHub(t, "127.0.0.1", ServerConfig{}).quicAddr)
	c.Conn.(*nativeConn).session.post(func(o *outbox) { o.keepalive = true })
	err := await(t, "end", c.ended)
	if _, reset := errors.AsType[*quic.StatelessResetError](err); !reset || !errors.Is(err, ReasonLost) {
		t.Errorf("got %v", err)
	}
	c.port.link.(nativeLink).session.fail(ReasonLost)
}

func TestQUICAnswersFromTheAddressThatWasAsked(t *testing.T) {
	h := startEchoHub(t, "127.0.0.1", ServerConfig{})
	port := must(h.ListenQUIC(":0", h.tls, [32]byte{})).Port()
	h.client.QUICAddr = netip.AddrPortFrom(netip.MustParseAddr("127.0.0.5"), port).String()
	c := h.connect(t, QUIC)
	c.echo(t, 9000)
	if local := c.port.link.(nativeLink).session.datagrams.conn.LocalAddr().String(); local != h.client.QUICAddr {
		t.Errorf("the hub answers from %s", local)
	}
}
