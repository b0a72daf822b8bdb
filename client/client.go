package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"smartvpn/transport"
)

// ErrClosed is what [Client.WaitUp] returns after [Client.Close].
var ErrClosed = errors.New("the client was closed")

// Client keeps one tunnel up. Its methods may be called concurrently.
type Client struct {
	device   device
	dialer   *dialer
	onChange func(Status)
	stop     context.CancelCauseFunc

	// current is where the device's packets go; nil between connections.
	current atomic.Pointer[transport.Conn]

	done     chan struct{}
	closeErr error // From the device; set before done is closed.

	updateMu sync.Mutex // Keeps the calls of onChange in order.

	mu      sync.Mutex
	status  Status
	changed chan struct{} // Closed and replaced with each new status.
}

func start(device device, dialer *dialer, onChange func(Status)) *Client {
	ctx, stop := context.WithCancelCause(context.Background())
	c := &Client{
		device: device, dialer: dialer, onChange: onChange, stop: stop,
		done: make(chan struct{}), changed: make(chan struct{}),
		status: Status{State: Connecting, Device: device.Name()},
	}
	go c.run(ctx)
	return c
}

// Status returns the present state.
func (c *Client) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}

// WaitUp returns nil once the client is up, or else why it stopped. If ctx ends
// first, the client goes on trying and the error includes its latest failure.
func (c *Client) WaitUp(ctx context.Context) error {
	for {
		c.mu.Lock()
		status, changed := c.status, c.changed
		c.mu.Unlock()
		switch status.State {
		case Up:
			return nil
		case Stopped:
			return cmp.Or(status.Err, ErrClosed)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return errors.Join(ctx.Err(), status.Err)
		}
	}
}

// Done is closed when the client has stopped and restored the machine.
func (c *Client) Done() <-chan struct{} { return c.done }

// Wait waits for [Client.Done] and returns why the client stopped: nil if it was closed.
func (c *Client) Wait() error {
	<-c.done
	return c.Status().Err
}

// Close disconnects and restores the machine. Its error is from the restoring.
func (c *Client) Close() error {
	c.stop(ErrClosed)
	<-c.done
	return c.closeErr
}

func (c *Client) run(ctx context.Context) {
	defer close(c.done)
	c.update(func(*Status) {})
	var sender sync.WaitGroup
	sender.Go(func() { c.stop(c.sendPackets()) })
	c.stop(c.stayConnected(ctx))
	c.closeErr = c.device.Close()
	sender.Wait()
	err := context.Cause(ctx)
	if errors.Is(err, ErrClosed) {
		err = nil
	}
	c.down(Stopped, err)
}

func (c *Client) sendPackets() error {
	for {
		batch, err := c.device.Read()
		if err != nil {
			return fmt.Errorf("reading from %s: %w", c.device.Name(), err)
		}
		if conn := c.current.Load(); conn != nil {
			// Run reports a broken connection; until then packets are lost, as on any link.
			_ = (*conn).Send(batch)
		}
	}
}

func (c *Client) stayConnected(ctx context.Context) error {
	state, pace := Connecting, newBackoff()
	var upgrade upgradePace
	for {
		conn, err := c.dialer.connect(ctx, pace, func(err error) bool { return c.keepTrying(state, err) })
		if err != nil {
			return err
		}
		for conn != nil {
			began, preferred := time.Now(), conn.Kind() == c.dialer.kinds[0]
			conn, err = c.serve(ctx, conn, &upgrade)
			if time.Since(began) >= stableSession {
				pace = newBackoff()
			}
			if preferred && time.Since(began) >= provenSession {
				upgrade.reset()
			}
		}
		if ctx.Err() != nil || isFinal(err) {
			return err
		}
		state = Reconnecting
		c.down(state, err)
		select {
		case <-time.After(pace.next()):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// keepTrying judges a failed attempt, and reports it if it is news.
func (c *Client) keepTrying(state State, err error) bool {
	if isFinal(err) || state == Connecting && isRefusal(err) {
		return false
	}
	// Attempts differ in details such as the local port; only a new cause is news.
	if before := c.Status().Err; before == nil || rootCause(before) != rootCause(err) {
		c.down(state, err)
	}
	return true
}

func (c *Client) down(state State, err error) {
	c.update(func(s *Status) { *s = Status{State: state, Device: s.Device, Grant: s.Grant, Err: err} })
}

func (c *Client) update(change func(*Status)) {
	c.updateMu.Lock()
	defer c.updateMu.Unlock()
	c.mu.Lock()
	change(&c.status)
	status := c.status
	close(c.changed)
	c.changed = make(chan struct{})
	c.mu.Unlock()
	if c.onChange != nil {
		c.onChange(status)
	}
}
