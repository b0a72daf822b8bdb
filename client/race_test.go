package client

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"smartvpn/transport"
)

// idleConn is a connection that carries nothing and ends when told.
type idleConn struct {
	kind transport.Kind
	end  chan error
}

func newIdleConn(kind transport.Kind) *idleConn {
	return &idleConn{kind: kind, end: make(chan error, 2)}
}

func (c *idleConn) Kind() transport.Kind                                      { return c.kind }
func (*idleConn) Grant() transport.Grant                                      { return testGrant() }
func (*idleConn) RemoteAddr() netip.AddrPort                                  { return netip.AddrPort{} }
func (*idleConn) Send([]transport.Packet) error                               { return nil }
func (c *idleConn) Run(func([]transport.Packet), func(transport.Grant)) error { return <-c.end }

func (c *idleConn) Close() error {
	c.end <- transport.ReasonClosed
	return nil
}

func startAuto(dial dialFunc, onChange func(Status)) *Client {
	return start(newMemoryDevice(), &dialer{[]transport.Kind{transport.QUIC, transport.WebSocket}, dial}, onChange)
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func TestOnlyTheWinnerOfARaceAttaches(t *testing.T) {
	const ms = time.Millisecond
	for _, test := range []struct {
		name            string
		quic, webSocket time.Duration // Until the hub has admitted the client.
		quicBreaks      bool          // After it has claimed.
		want            transport.Kind
	}{
		{"both quick", 100 * ms, ms, false, transport.QUIC},
		{"QUIC just ahead", headStart + 10*ms, 11 * ms, false, transport.QUIC},
		{"WebSocket just ahead", headStart + 11*ms, 10 * ms, false, transport.WebSocket},
		{"UDP swallowed", time.Hour, 10 * ms, false, transport.WebSocket},
		{"QUIC breaks late", headStart + 10*ms, 11 * ms, true, transport.WebSocket},
		{"rounds overlap", 5 * time.Second, 5 * time.Second, false, transport.QUIC},
	} {
		synctest.Test(t, func(t *testing.T) {
			var attached atomic.Int32
			c := startAuto(func(ctx context.Context, kind transport.Kind, claim func() error) (transport.Conn, error) {
				delay := map[transport.Kind]time.Duration{transport.QUIC: test.quic, transport.WebSocket: test.webSocket}[kind]
				if err := pause(ctx, delay); err != nil {
					return nil, err
				}
				if err := claim(); err != nil {
					return nil, err
				}
				time.Sleep(50 * ms)
				if kind == transport.QUIC && test.quicBreaks {
					return nil, transport.ReasonLost
				}
				attached.Add(1)
				return newIdleConn(kind), nil
			}, nil)
			defer c.Close()
			time.Sleep(firstUpgrade) // up to, but without, the next try of QUIC
			if got := c.Status().Transport; got != test.want || attached.Load() != 1 {
				t.Errorf("%s: on %q after %d sessions", test.name, got, attached.Load())
			}
		})
	}
}

func TestReconnectPace(t *testing.T) {
	refusedPort := errors.New("connection refused")
	for _, test := range []struct {
		quic, webSocket error // How attempts fail; nil is silence.
		outage, within  time.Duration
	}{
		{nil, refusedPort, 50 * time.Second, 3 * time.Second},
		{nil, nil, 15 * time.Second, 3 * time.Second},
		{refusedPort, refusedPort, 50 * time.Second, 3 * time.Second},
		{transport.ReasonDisabled, transport.ReasonDisabled, time.Hour, 5 * time.Second},
		{nil, transport.ReasonExpired, time.Hour, 5 * time.Second},
		{transport.ReasonWrongPlace, nil, time.Hour, 5 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			var down atomic.Bool
			var events atomic.Int32
			var mu sync.Mutex
			var last time.Time
			var longest time.Duration
			rounds := 0
			first := newIdleConn(transport.QUIC)
			c := startAuto(func(ctx context.Context, kind transport.Kind, _ func() error) (transport.Conn, error) {
				mu.Lock()
				if kind == transport.QUIC {
					if rounds++; rounds > 1 {
						longest = max(longest, time.Since(last))
					}
					last = time.Now()
				}
				isFirst := rounds == 1
				mu.Unlock()
				failure := map[transport.Kind]error{transport.QUIC: test.quic, transport.WebSocket: test.webSocket}[kind]
				switch {
				case isFirst:
					return first, nil
				case !down.Load():
					return newIdleConn(kind), nil
				case failure == nil:
					return nil, pause(ctx, time.Hour)
				}
				return nil, failure
			}, func(Status) { events.Add(1) })
			defer c.Close()
			synctest.Wait()
			down.Store(true)
			first.end <- transport.ReasonShutdown
			time.Sleep(test.outage)
			if state := c.Status().State; state != Reconnecting {
				t.Errorf("%v: %s during the outage", test, state)
			}
			down.Store(false)
			time.Sleep(test.within)
			mu.Lock()
			defer mu.Unlock()
			if c.Status().State != Up || longest > test.within || rounds > 10+2*int(test.outage.Seconds()) || events.Load() > 5 {
				t.Errorf("%v: %v after %d rounds up to %v apart, with %d events", test, c.Status(), rounds, longest, events.Load())
			}
		})
	}
}

func TestWaitUpNamesTheLatestFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failure := errors.New("no route to host")
		c := startAuto(func(context.Context, transport.Kind, func() error) (transport.Conn, error) { return nil, failure }, nil)
		defer c.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := c.WaitUp(ctx); !errors.Is(err, failure) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}
