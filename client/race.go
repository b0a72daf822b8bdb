package client

import (
	"context"
	"fmt"
	"sync"
	"time"

	"smartvpn/transport"
)

const (
	// headStart is how long a transport has before the next one joins the race.
	headStart = 300 * time.Millisecond
	// patience is how long silent attempts hold back fresh ones. QUIC and TCP
	// retransmit ever more rarely, and would notice a returning hub late.
	patience = time.Second
	// dialDeadline is a backstop; each transport has a shorter one and says more.
	dialDeadline = 20 * time.Second
)

// dialFunc makes one attempt. It calls claim before the step that makes the hub
// take the session for the client's own, and gives up if claim fails.
type dialFunc func(ctx context.Context, kind transport.Kind, claim func() error) (transport.Conn, error)

type dialer struct {
	kinds []transport.Kind // The preferred one first.
	dial  dialFunc
}

type outcome struct {
	kind transport.Kind
	conn transport.Conn
	err  error
}

// race is one search for a connection.
type race struct {
	*dialer
	// turn is held by the one attempt that may finish its handshake. The winner
	// never gives it back, so no loser can replace it at the hub.
	turn     chan struct{}
	outcomes chan outcome
	attempts sync.WaitGroup
}

// connect tries the transports in rounds until one connects, ctx ends, or
// keepTrying declines a failure.
func (d *dialer) connect(ctx context.Context, pace *backoff, keepTrying func(error) bool) (transport.Conn, error) {
	r := &race{dialer: d, turn: make(chan struct{}, 1), outcomes: make(chan outcome)}
	ctx, cancel := context.WithCancel(ctx)
	defer r.attempts.Wait()
	defer cancel()

	timer := time.NewTimer(0)
	defer timer.Stop()
	next, pending := 0, 0
	for {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-timer.C:
			kind := d.kinds[next]
			r.attempts.Go(func() { r.attempt(ctx, kind) })
			pending++
			if next = (next + 1) % len(d.kinds); next > 0 {
				timer.Reset(headStart)
			} else if kind != transport.WireGuard { // Two handshakes with one WireGuard key undo each other.
				timer.Reset(max(patience, pace.next()))
			}
		case result := <-r.outcomes:
			pending--
			if result.err == nil {
				return result.conn, nil
			}
			if ctx.Err() != nil {
				return nil, ctx.Err()
			}
			// The hub's own word, or else the last resort's failure, says the most.
			isLast := result.kind == d.kinds[len(d.kinds)-1]
			refused := isRefusal(result.err)
			if (refused || isLast) && !keepTrying(result.err) {
				return nil, result.err
			}
			if refused || pending == 0 && next == 0 {
				next = 0
				timer.Reset(pace.next())
			} else if pending == 0 {
				timer.Reset(0)
			}
		}
	}
}

func (r *race) attempt(ctx context.Context, kind transport.Kind) {
	dialCtx, cancel := context.WithTimeout(ctx, dialDeadline)
	defer cancel()
	claimed := false
	conn, err := r.dial(dialCtx, kind, func() error {
		select {
		case r.turn <- struct{}{}:
			claimed = true
			return nil
		case <-dialCtx.Done():
			return dialCtx.Err()
		}
	})
	if err != nil && claimed {
		<-r.turn
	}
	if err != nil && !isRefusal(err) {
		err = fmt.Errorf("over %s: %w", kind, err)
	}
	select {
	case r.outcomes <- outcome{kind, conn, err}:
	case <-ctx.Done():
		if err == nil {
			_ = conn.Close() // Nobody is left to use it.
		}
	}
}
