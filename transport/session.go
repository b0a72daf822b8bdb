package transport

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"smartvpn/transport/internal/record"
)

const (
	defaultKeepalive = 25 * time.Second
	// A peer is dead after this many of its keepalive intervals in silence.
	missedKeepalives = 3
	// lingerTime is how long a side that has said why it leaves waits for the
	// other to close, since closing first could discard those words.
	lingerTime = 2 * time.Second
	maxTick    = 2 * time.Second
)

// carrier is a reliable, ordered channel of messages.
type carrier interface {
	kind() Kind
	remoteAddr() netip.AddrPort
	// readMessage returns a message in a frame that the caller releases.
	readMessage(limit int) (*record.Frame, []byte, error)
	writeMessage(message []byte) error
	// abort closes at once, and makes every read and write fail.
	abort(Reason)
}

// session is one end of a native connection after its handshake.
type session struct {
	carrier   carrier
	datagrams *datagramLane // nil on WebSocket
	keys      *keyring
	queue     *record.Queue // nil on a client, which sends directly

	keepalive, peerKeepalive time.Duration
	heard, spoke             atomic.Bool  // since the last tick
	path                     *pathMonitor // on the hub it only holds flags
	// heardBulk makes the hub send a Pong unasked, since a client's Ping may be
	// queued behind its upload.
	heardBulk flag

	receiveMu sync.Mutex
	deliver   func([]Packet)
	granted   func(Grant) // nil on the hub

	sendMu sync.Mutex // keeps frames in the order of their counters

	outboxMu sync.Mutex
	outbox   outbox
	wake     chan struct{}

	endOnce sync.Once
	ended   chan struct{} // no packet passes any more; the next three are set
	reason  Reason
	err     error
	tell    bool
	closed  chan struct{} // the carrier is closed
}

func newSession(c carrier, keys *keyring, own, peer time.Duration) *session {
	s := &session{
		carrier: c, keys: keys,
		keepalive: agreedKeepalive(own, peer), peerKeepalive: agreedKeepalive(peer, own),
		wake: make(chan struct{}, 1), ended: make(chan struct{}), closed: make(chan struct{}),
	}
	s.path = newPathMonitor()
	if q, ok := c.(*quicCarrier); ok {
		if q.socket != nil {
			q.socket.OnCall(s.path.suspect)
		}
		s.datagrams = newDatagramLane(s, q.conn)
	}
	return s
}

// agreedKeepalive is a side's own interval, shortened if its peer asks, within reason.
func agreedKeepalive(own, peer time.Duration) time.Duration { return min(own, max(peer, time.Second)) }

func keepaliveOrDefault(d time.Duration) time.Duration {
	return max(cmp.Or(max(d, 0), defaultKeepalive), time.Millisecond).Truncate(time.Millisecond)
}

// leave ends the session and tells the peer why.
func (s *session) leave(reason Reason) { s.end(reason, reason, true) }

// fail ends a session whose peer is past telling.
func (s *session) fail(err error) {
	var reason Reason
	if !errors.As(err, &reason) {
		reason, err = ReasonLost, fmt.Errorf("%w: %w", ReasonLost, err)
	}
	s.end(reason, err, false)
}

func (s *session) end(reason Reason, err error, tell bool) {
	s.endOnce.Do(func() {
		s.reason, s.err, s.tell = reason, err, tell
		close(s.ended)
		if s.queue != nil {
			s.queue.Close()
		}
	})
}

func (s *session) hasEnded() bool {
	select {
	case <-s.ended:
		return true
	default:
		return false
	}
}

// run returns when the session is over and its goroutines are gone. It calls
// onEnd as soon as no more packets will be delivered.
func (s *session) run(onEnd func()) {
	var group sync.WaitGroup
	peerClosed := make(chan struct{})
	group.Go(func() {
		defer close(peerClosed)
		s.fail(s.readStream())
	})
	group.Go(s.writeLoop)
	if s.datagrams != nil {
		group.Go(s.datagrams.readLoop)
	}
	if s.keys.client {
		group.Go(func() { s.path.run(s, s.ended) })
	}
	s.watch()
	onEnd()
	if s.tell {
		select {
		case <-peerClosed:
		case <-time.After(lingerTime):
		}
	}
	s.carrier.abort(s.reason)
	close(s.closed)
	group.Wait()
}

// watch keeps the session's clocks until it ends. It counts ticks, so that the
// data path never reads the time and a stalled process blames no peer.
func (s *session) watch() {
	tick := min(s.keepalive/4, maxTick)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var unheard, quiet time.Duration
	for {
		select {
		case <-s.ended:
			return
		case <-ticker.C:
		}
		if unheard += tick; s.heard.Swap(false) {
			unheard = 0
		}
		if quiet += tick; s.spoke.Swap(false) {
			quiet = tick
		}
		if unheard/missedKeepalives >= s.peerKeepalive {
			s.fail(ReasonTimeout)
		}
		if quiet >= s.keepalive {
			s.post(func(o *outbox) { o.keepalive = true })
		}
		if s.heardBulk.take() && !s.keys.client {
			s.post(func(o *outbox) { o.pong = true })
		}
		if request, err := s.keys.tick(); err != nil {
			s.end(ReasonProtocol, fmt.Errorf("%w: %w", ReasonProtocol, err), true)
		} else if request != nil {
			s.postRecord(record.RekeyRequest, request)
		}
		if s.datagrams != nil {
			s.datagrams.tick()
		}
	}
}
