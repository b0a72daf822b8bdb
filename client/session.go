package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"smartvpn/internal/hostnet"
	"smartvpn/transport"
)

// handoverPatience is how long a successor that the hub has taken for the client's
// own may need to finish, once the session before it is over.
const handoverPatience = 2 * time.Second

var errStalled = errors.New("the hub has stopped answering, or the network drops large packets")

// session is one connection in service, and the search for a better one.
type session struct {
	*Client
	conn    transport.Conn
	upgrade *upgradePace

	search *search // nil while there is none
	// claimed says that a search may have made the hub replace conn.
	claimed atomic.Bool
}

type search struct {
	cancel  context.CancelFunc
	claimed atomic.Bool
	result  chan outcome
}

// serve carries packets until conn ends, or has a successor, which it returns.
func (c *Client) serve(ctx context.Context, conn transport.Conn, upgrade *upgradePace) (transport.Conn, error) {
	s := &session{Client: c, conn: conn, upgrade: upgrade}
	s.apply(conn.Grant())
	ended := make(chan error, 1)
	var running sync.WaitGroup
	running.Go(func() {
		// A packet that the host refuses is that packet's loss, not the tunnel's.
		err := conn.Run(func(batch []transport.Packet) { _ = c.device.Write(batch) }, s.apply)
		ended <- cmp.Or(err, error(transport.ReasonClosed))
	})
	next, err := s.supervise(ctx, ended)
	if monitor, ok := conn.(transport.Monitor); ok && next != nil {
		monitor.Abandon()
	} else {
		_ = conn.Close() // The goodbye is a courtesy.
	}
	running.Wait()
	c.current.Store(nil)
	return next, err
}

func (s *session) apply(grant transport.Grant) {
	if err := s.device.Configure(grant); err != nil {
		// With routes missing, traffic meant for the tunnel would go outside it.
		s.current.Store(nil)
		s.stop(fmt.Errorf("configuring %s: %w", s.device.Name(), err))
		return
	}
	s.current.Store(&s.conn)
	s.update(func(status *Status) {
		status.Grant = grant
		s.markUp(status)
	})
}

func (s *session) markUp(status *Status) {
	status.State, status.Transport, status.RemoteAddr, status.Err = Up, s.conn.Kind(), s.conn.RemoteAddr(), nil
}

func (s *session) supervise(ctx context.Context, ended <-chan error) (transport.Conn, error) {
	var stalls <-chan bool
	if monitor, ok := s.conn.(transport.Monitor); ok {
		stalls = monitor.Stalls()
	}
	moved, stopWatching := probeOnMove(s.conn)
	defer stopWatching()
	retry := s.upgradeTimer()
	for stalled := false; ; {
		var found <-chan outcome
		if s.search != nil {
			found = s.search.result
		}
		var next transport.Conn
		select {
		case <-ctx.Done():
			return s.conclude(ctx, ctx.Err())
		case err := <-ended:
			return s.conclude(ctx, err)
		case <-moved:
			if s.upgrade.reset() {
				retry = s.upgradeTimer()
			}
		case <-retry:
			if s.search == nil {
				s.begin(ctx, s.tryPreferred)
			}
		case now := <-stalls:
			if now != stalled {
				stalled, next = now, s.noteStall(ctx, now)
				retry = s.upgradeTimer()
			}
		case result := <-found:
			s.search.cancel()
			s.search, next, retry = nil, result.conn, s.upgradeTimer()
			// A session that works is itself told of anything final.
			if stalled && isFinal(result.err) {
				return nil, result.err
			}
		}
		if next != nil {
			return next, nil
		}
	}
}

// noteStall starts or ends the search for another path. It returns a connection
// if a search that it ended had just found one.
func (s *session) noteStall(ctx context.Context, stalled bool) transport.Conn {
	if next := s.endSearch(ctx); next != nil {
		return next
	}
	if stalled {
		s.down(Reconnecting, fmt.Errorf("over %s: %w", s.conn.Kind(), errStalled))
		s.begin(ctx, s.redial)
	} else {
		s.update(s.markUp)
	}
	return nil
}

// conclude settles what follows a session that is over.
func (s *session) conclude(ctx context.Context, err error) (transport.Conn, error) {
	if next := s.endSearch(ctx); next != nil && ctx.Err() == nil {
		return next, nil
	} else if next != nil {
		_ = next.Close() // Nobody is left to use it.
	}
	if s.claimed.Load() && errors.Is(err, transport.ReasonReplaced) {
		// By this client itself, which is no reason to stop.
		err = fmt.Errorf("%w: the move to a new connection failed", transport.ReasonLost)
	}
	return nil, err
}

// begin runs find in the background, with a dialer that notes its claims.
func (s *session) begin(ctx context.Context, find func(context.Context, dialer) (transport.Conn, error)) {
	ctx, cancel := context.WithCancel(ctx)
	current := &search{cancel: cancel, result: make(chan outcome, 1)}
	noting := *s.dialer
	noting.dial = func(ctx context.Context, kind transport.Kind, claim func() error) (transport.Conn, error) {
		return s.dialer.dial(ctx, kind, func() error {
			err := claim()
			if err == nil {
				current.claimed.Store(true)
				s.claimed.Store(true)
			}
			return err
		})
	}
	s.search = current
	go func() {
		conn, err := find(ctx, noting)
		current.result <- outcome{conn: conn, err: err}
	}()
}

// endSearch lets a search that is past its claim finish, and stops any other.
func (s *session) endSearch(ctx context.Context) transport.Conn {
	current := s.search
	if current == nil {
		return nil
	}
	s.search = nil
	if current.claimed.Load() && ctx.Err() == nil {
		defer time.AfterFunc(handoverPatience, current.cancel).Stop()
		defer current.cancel()
	} else {
		current.cancel()
	}
	return (<-current.result).conn
}

// redial tries the transport that has stalled last if it is the preferred one:
// a path that fails in use may still let a handshake through.
func (s *session) redial(ctx context.Context, d dialer) (transport.Conn, error) {
	if s.conn.Kind() == d.kinds[0] {
		d.kinds = slices.Concat(d.kinds[1:], d.kinds[:1])
	}
	return d.connect(ctx, newBackoff(), func(err error) bool { return s.keepTrying(Reconnecting, err) })
}

// tryPreferred makes one attempt. QUIC's handshake takes packets of 1,200 bytes
// each way, so a path that drops big packets fails it before anything is replaced.
func (s *session) tryPreferred(ctx context.Context, d dialer) (transport.Conn, error) {
	s.upgrade.tried()
	ctx, cancel := context.WithTimeout(ctx, dialDeadline)
	defer cancel()
	return d.dial(ctx, d.kinds[0], ctx.Err)
}

// upgradeTimer never fires on the preferred transport.
func (s *session) upgradeTimer() <-chan time.Time {
	if s.conn.Kind() == s.dialer.kinds[0] {
		return nil
	}
	return time.After(s.upgrade.delay())
}

// probeOnMove has conn test its path whenever the host's addresses change. Where
// they cannot be watched, a dead path is still noticed by its silence.
func probeOnMove(conn transport.Conn) (moved <-chan struct{}, stop func()) {
	prober, ok := conn.(transport.Prober)
	if !ok {
		return nil, func() {}
	}
	changes, first := make(chan struct{}, 1), true
	stop, err := hostnet.WatchAddresses(func([]netip.Addr) {
		if first {
			first = false
			return
		}
		prober.Probe()
		select {
		case changes <- struct{}{}:
		default:
		}
	})
	if err != nil {
		return nil, func() {}
	}
	return changes, stop
}
