package transport

import (
	"sync/atomic"
	"time"
)

const (
	pathTick = 250 * time.Millisecond
	// A client that has sent packets pings after this long without proof of its
	// path, and reports a stall after the next.
	pingAfter  = time.Second
	stallAfter = 4 * time.Second
	// suspectPatience replaces both when there is a reason to think the path gone.
	suspectPatience = time.Second
	// suspectSpacing bounds what forged calls can make a client send.
	suspectSpacing = time.Second
	// bigDatagram is the size from which a hostile path may single packets out.
	bigDatagram = 900
)

// Monitor is a [Conn] that notices within seconds when its path stops carrying
// what is sent. QUIC and WebSocket connections are monitors.
type Monitor interface {
	// Stalls yields true when the path has stopped working, and false when it
	// works again. Only the latest is kept. A stalled connection stays open.
	Stalls() <-chan bool
	// Abandon closes at once and without a goodbye, for when another connection
	// has taken over.
	Abandon()
}

// Prober is a [Conn] that can test its path on request.
type Prober interface {
	// Probe reports a stall unless the hub answers within about a second. Call it
	// when the host's network has changed. It does not block.
	Probe()
}

// flag is set for each batch and cleared rarely, so it spares the write.
type flag struct{ atomic.Bool }

func (f *flag) raise() (changed bool) { return !f.Load() && !f.Swap(true) }
func (f *flag) take() bool            { return f.Swap(false) }

// pathMonitor judges a client's path from flags that the data path raises. It
// has no timer running while the client is idle.
type pathMonitor struct {
	sent, suspected       flag
	heard, heardBig, pong flag
	// Small packets prove nothing while one of these stands.
	sentBig, doubted flag

	kick   chan struct{}
	stalls chan bool
}

func newPathMonitor() *pathMonitor {
	return &pathMonitor{kick: make(chan struct{}, 1), stalls: make(chan bool, 1)}
}

func (m *pathMonitor) alert(f *flag) {
	if f.raise() {
		select {
		case m.kick <- struct{}{}:
		default:
		}
	}
}

func (m *pathMonitor) noteSent() { m.alert(&m.sent) }
func (m *pathMonitor) suspect()  { m.alert(&m.suspected) }

// doubt is for the hub's word that its big packets go unanswered.
func (m *pathMonitor) doubt() {
	m.doubted.raise()
	m.noteSent()
}

func (m *pathMonitor) report(stalled bool) {
	select {
	case <-m.stalls:
	default:
	}
	m.stalls <- stalled
}

// pathProbe is what a monitor needs of its session.
type pathProbe interface {
	ping()
	// progressed reports whether part of a frame has arrived since it was last asked.
	progressed() bool
	roundTrip() time.Duration
}

// proved reports whether the path has shown that it works since the last call.
func (m *pathMonitor) proved(p pathProbe) bool {
	pong, heard, heardBig := m.pong.take(), m.heard.take(), m.heardBig.take()
	if p.progressed() || pong {
		m.sentBig.take()
	} else if m.sentBig.Load() || !heardBig && (!heard || m.doubted.Load()) {
		return false
	}
	m.doubted.take()
	return true
}

func (m *pathMonitor) run(p pathProbe, ended <-chan struct{}) {
	for {
		select {
		case <-m.kick:
			m.follow(p, ended)
		case <-ended:
			return
		}
	}
}

// follow returns when all that was sent has been followed by proof. It counts
// ticks, so that a stalled process does not blame the path.
func (m *pathMonitor) follow(p pathProbe, ended <-chan struct{}) {
	ticker := time.NewTicker(pathTick)
	defer ticker.Stop()
	// What came before the sending proves nothing.
	forget := func() { _, _, _, _ = m.pong.take(), m.heard.take(), m.heardBig.take(), p.progressed() }
	forget()
	var waited, holdOff time.Duration
	owed, stalled, limit := false, false, stallAfter
	for {
		if holdOff <= 0 && m.suspected.take() {
			forget()
			owed, holdOff, waited = true, suspectSpacing, max(waited, pingAfter)
			limit = min(limit, waited+suspectPatience)
		}
		if owed = m.sent.take() || owed; !owed && holdOff <= 0 {
			return
		}
		if waited >= pingAfter && (!stalled || waited%pingAfter == 0) {
			m.doubted.raise()
			p.ping()
		}
		select {
		case <-ticker.C:
		case <-ended:
			return
		}
		holdOff -= pathTick
		switch {
		case m.proved(p):
			if stalled {
				m.report(false)
			}
			owed, stalled, waited, limit = false, false, 0, stallAfter
		case owed:
			if waited += pathTick; !stalled && waited >= limit+(4*p.roundTrip()).Truncate(pathTick) {
				stalled = true
				m.report(true)
			}
		}
	}
}

func (s *session) ping() { s.post(func(o *outbox) { o.ping = true }) }

// progressed keeps a long frame on a slow link from passing for silence.
func (s *session) progressed() bool {
	c, ok := s.carrier.(*webSocketCarrier)
	return ok && c.batch != nil && c.batch.Progressed()
}

func (s *session) roundTrip() time.Duration {
	if s.datagrams == nil {
		return 0
	}
	return s.datagrams.conn.ConnectionStats().SmoothedRTT
}

func (c *nativeConn) Stalls() <-chan bool { return c.session.path.stalls }
func (c *nativeConn) Probe()              { c.session.path.suspect() }

func (c *nativeConn) Abandon() {
	c.session.fail(ReasonClosed)
	<-c.session.closed
}
