package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"smartvpn/transport"
)

type stallingConn struct {
	*idleConn
	stalls chan bool
}

func (c stallingConn) Stalls() <-chan bool { return c.stalls }
func (c stallingConn) Abandon()            { _ = c.Close() }

// fickleNetwork is a hub behind a network that the test breaks.
type fickleNetwork struct {
	dropsUDP, dropsTCP, losesGrant atomic.Bool

	mu        sync.Mutex
	conns     []stallingConn
	quicTries []time.Time
}

func (n *fickleNetwork) dial(ctx context.Context, kind transport.Kind, claim func() error) (transport.Conn, error) {
	dropped := n.dropsTCP.Load()
	if kind == transport.QUIC {
		dropped = n.dropsUDP.Load()
		n.mu.Lock()
		n.quicTries = append(n.quicTries, time.Now())
		n.mu.Unlock()
	}
	if dropped {
		return nil, errors.Join(errors.New("no answer"), pause(ctx, 5*time.Second))
	}
	if err := claim(); err != nil {
		return nil, err
	}
	conn := stallingConn{&idleConn{kind, make(chan error, 8)}, make(chan bool, 1)}
	n.mu.Lock()
	if len(n.conns) > 0 {
		n.conns[len(n.conns)-1].end <- transport.ReasonReplaced
	}
	n.conns = append(n.conns, conn)
	n.mu.Unlock()
	if err := pause(ctx, 10*time.Millisecond); err != nil || n.losesGrant.Swap(false) {
		return nil, errors.New("no grant")
	}
	return conn, nil
}

func (n *fickleNetwork) latest() stallingConn {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.conns[len(n.conns)-1]
}

func wantAfter(t *testing.T, c *Client, wait time.Duration, state State, kind transport.Kind) {
	t.Helper()
	time.Sleep(wait)
	if got := c.Status(); got.State != state || got.Transport != kind {
		t.Fatalf("got %v, want %s %s", got, state, kind)
	}
}

func TestAutoLeavesAStalledPathAndReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var n fickleNetwork
		c := startAuto(n.dial, nil)
		defer c.Close()
		wantAfter(t, c, time.Second, Up, transport.QUIC)
		n.latest().stalls <- true // though a handshake would pass
		wantAfter(t, c, 100*time.Millisecond, Up, transport.WebSocket)
		wantAfter(t, c, 9*time.Second, Up, transport.WebSocket)
		wantAfter(t, c, time.Second, Up, transport.QUIC)

		n.latest().stalls <- true
		wantAfter(t, c, 19*time.Second, Up, transport.WebSocket)
		wantAfter(t, c, 2*time.Second, Up, transport.QUIC)

		n.latest().end <- transport.ReasonReplaced // by somebody else
		wantAfter(t, c, time.Second, Stopped, "")
	})
}

func TestTriesOfQUICGrowRare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var n fickleNetwork
		n.dropsUDP.Store(true)
		c := startAuto(n.dial, nil)
		wantAfter(t, c, 400*time.Millisecond, Up, transport.WebSocket)
		wantAfter(t, c, 17*time.Minute, Up, transport.WebSocket)
		c.Close()
		var gaps []int
		for i, at := range n.quicTries[1:] {
			gaps = append(gaps, int(at.Sub(n.quicTries[i]).Seconds()))
		}
		if want := []int{10, 25, 45, 85, 165, 325, 325}; !slices.Equal(gaps, want) || len(n.conns) != 1 {
			t.Errorf("tries %v s apart and %d sessions, want %v and one", gaps, len(n.conns), want)
		}
	})
}

func TestStalledSessionIsKeptUntilThereIsAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var n fickleNetwork
		c := startAuto(n.dial, nil)
		defer c.Close()
		wantAfter(t, c, time.Second, Up, transport.QUIC)
		first := n.latest()
		n.dropsUDP.Store(true)
		n.dropsTCP.Store(true)
		first.stalls <- true
		wantAfter(t, c, 30*time.Second, Reconnecting, "")
		first.stalls <- false
		wantAfter(t, c, time.Millisecond, Up, transport.QUIC)
		n.dropsTCP.Store(false)
		if wantAfter(t, c, time.Minute, Up, transport.QUIC); n.latest() != first {
			t.Error("the session was replaced")
		}
	})
}

func TestFailedMoveDoesNotStopTheClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var n fickleNetwork
		n.dropsUDP.Store(true)
		c := startAuto(n.dial, nil)
		defer c.Close()
		wantAfter(t, c, time.Second, Up, transport.WebSocket)
		n.dropsUDP.Store(false)
		n.losesGrant.Store(true)
		wantAfter(t, c, 10*time.Second, Up, transport.QUIC)
	})
}
