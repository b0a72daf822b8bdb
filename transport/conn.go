package transport

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"smartvpn/transport/internal/record"
)

// nativeConn is a session as a client sees it.
type nativeConn struct {
	session  *session
	grant    Grant
	finished chan struct{}

	claimed atomic.Bool
	running chan struct{} // the next two are set
	deliver func([]Packet)
	regrant func(Grant)

	out directFrames
}

// confirmSession proves the client live, and waits for its grant.
func confirmSession(ctx context.Context, s *session) (Conn, error) {
	c := &nativeConn{session: s, finished: make(chan struct{}), running: make(chan struct{}), out: directFrames{session: s}}
	granted, first := make(chan struct{}), true
	s.deliver = func(batch []Packet) {
		// Waiting here before the grant would keep the grant from being read.
		if len(batch) > 0 && !first && c.awaitRun() && c.deliver != nil {
			c.deliver(batch)
		}
	}
	s.granted = func(grant Grant) {
		if first {
			c.grant, first = grant, false
			close(granted)
		} else if c.awaitRun() && c.regrant != nil {
			c.regrant(grant)
		}
	}
	if s.datagrams != nil {
		s.datagrams.start = granted
	}
	s.postRecord(record.Confirm, nil)
	go func() {
		defer close(c.finished)
		s.run(func() {})
	}()
	select {
	case <-granted:
		return c, nil
	case <-s.ended:
	case <-ctx.Done():
		s.fail(fmt.Errorf("wait for the hub's grant: %w", ctx.Err()))
	}
	<-c.finished
	return nil, s.err
}

func (c *nativeConn) awaitRun() bool {
	select {
	case <-c.running:
		return true
	default:
	}
	select {
	case <-c.running:
		return true
	case <-c.session.ended:
		return false
	}
}

func (c *nativeConn) Kind() Kind                 { return c.session.carrier.kind() }
func (c *nativeConn) Grant() Grant               { return c.grant }
func (c *nativeConn) RemoteAddr() netip.AddrPort { return c.session.carrier.remoteAddr() }

func (c *nativeConn) Run(deliver func([]Packet), regrant func(Grant)) error {
	if c.claimed.Swap(true) {
		return errors.New("the connection is already being run")
	}
	c.deliver, c.regrant = deliver, regrant
	close(c.running)
	<-c.finished
	return c.session.err
}

func (c *nativeConn) Send(batch []Packet) error {
	if c.session.hasEnded() {
		return c.session.err
	}
	c.session.path.noteSent()
	for _, p := range batch {
		if !record.Write(&c.out, p) {
			break
		}
	}
	if c.out.flush(); c.out.err != nil {
		c.session.writeFailed(c.out.err)
		return c.session.err
	}
	return nil
}

func (c *nativeConn) Close() error {
	c.session.leave(ReasonClosed)
	<-c.session.closed
	return nil
}

// directFrames sends each frame as it fills, on the caller's goroutine.
type directFrames struct {
	session *session
	frame   *record.Frame
	err     error
}

func (d *directFrames) WithRoom(n int) *record.Frame {
	if d.frame != nil && d.frame.Room() < n {
		d.flush()
	}
	if d.frame == nil && d.err == nil {
		d.frame = record.Get()
	}
	return d.frame
}

func (d *directFrames) flush() {
	if d.frame != nil {
		d.err = d.session.sendPackets(d.frame)
		d.frame.Release()
		d.frame = nil
	}
}
