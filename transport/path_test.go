package transport

import (
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// scriptedPath answers pings if told to.
type scriptedPath struct {
	*pathMonitor
	answers, trickles atomic.Bool
	pings             atomic.Int32
	rtt               time.Duration
}

func (p *scriptedPath) ping() {
	if p.pings.Add(1); p.answers.Load() {
		p.pong.raise()
	}
}
func (p *scriptedPath) progressed() bool         { return p.trickles.Load() }
func (p *scriptedPath) roundTrip() time.Duration { return p.rtt }

func TestPathMonitor(t *testing.T) {
	send := (*scriptedPath).noteSent
	sendBig := func(p *scriptedPath) { p.sentBig.raise(); p.noteSent() }
	for _, test := range []struct {
		name     string
		rtt      time.Duration
		repeat   func(*scriptedPath) // ten times a second, for 20 s
		stall    time.Duration       // 0 for never
		maxPings int32
	}{
		{"idle", 0, func(*scriptedPath) {}, 0, 0},
		{"small talk", 0, func(p *scriptedPath) { send(p); p.heard.raise() }, 0, 0},
		{"one way", 0, func(p *scriptedPath) { p.answers.Store(true); sendBig(p) }, 0, 20},
		{"slow download", 0, func(p *scriptedPath) { p.doubt(); p.heardBig.raise() }, 0, 0},
		{"slow frame", 0, func(p *scriptedPath) { p.trickles.Store(true); send(p) }, 0, 0},
		{"dead", 0, send, 4 * time.Second, 13},
		{"dead and bloated", time.Second, send, 8 * time.Second, 29},
		{"big ones lost going", 0, func(p *scriptedPath) { sendBig(p); p.heard.raise(); p.heardBig.raise() }, 4 * time.Second, 13},
		{"big ones lost coming", 0, func(p *scriptedPath) { p.doubt(); p.heard.raise() }, 4 * time.Second, 13},
		{"called and dead", 0, (*scriptedPath).suspect, time.Second, 5},
		{"forged calls", 0, func(p *scriptedPath) { p.answers.Store(true); p.suspect() }, 0, 21},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, ended := &scriptedPath{pathMonitor: newPathMonitor(), rtt: test.rtt}, make(chan struct{})
				defer close(ended)
				go p.run(p, ended)
				var stall time.Duration
				for began := time.Now(); stall == 0 && time.Since(began) < 20*time.Second; {
					test.repeat(p)
					select {
					case <-p.stalls:
						stall = time.Since(began)
					case <-time.After(100 * time.Millisecond):
					}
				}
				if pings := p.pings.Load(); stall != test.stall || pings > test.maxPings {
					t.Fatalf("stalled after %v and %d pings, want %v and at most %d", stall, pings, test.stall, test.maxPings)
				}
				if p.answers.Store(true); stall != 0 && <-p.stalls {
					t.Error("an answer did not end the stall")
				}
			})
		})
	}
}

func TestHubAnswersAProbe(t *testing.T) {
	onBothCarriers(t, func(t *testing.T, kind Kind) {
		c := startEchoHub(t, "127.0.0.1", ServerConfig{}).connect(t, kind)
		s := c.Conn.(*nativeConn).session
		s.path.pong.take()
		s.ping()
		eventually(t, "a pong", s.path.pong.Load)
	})
}

func TestCallMakesAnIdleClientNoticeARestart(t *testing.T) {
	h := startEchoHub(t, "127.0.0.1", ServerConfig{Keepalive: time.Hour})
	h.client.Keepalive = time.Hour
	relay := h.behindRelay(t)
	c := h.connect(t, QUIC)
	time.Sleep(500 * time.Millisecond) // until QUIC has nothing left to say
	restarted := startEchoHub(t, "127.0.0.1", ServerConfig{})
	relay.hub.Store(&restarted.quicAddr)
	local := c.Conn.(*nativeConn).session.datagrams.conn.LocalAddr().(*net.UDPAddr)
	restarted.Call(netip.AddrPortFrom(restarted.quicAddr.Addr(), local.AddrPort().Port()))
	if err := await(t, "end", c.ended); !errors.Is(err, ReasonLost) {
		t.Errorf("got %v", err)
	}
	c.port.link.(nativeLink).session.fail(ReasonLost)
}
