package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
)

// Listen accepts TCP connections from the VPN. The network is tcp, tcp4 or tcp6.
// The address is ":PORT" for all the VPN addresses that the client has now, or
// names one of them; port 0 picks a free port. It waits until the client is up,
// which is all that ctx bounds. The listener survives reconnects, and closes
// when the client stops.
func (c *Client) Listen(ctx context.Context, network, address string) (net.Listener, error) {
	where, err := parseEndpoint(network, address, "tcp")
	if err == nil {
		err = c.WaitUp(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("listen on %q: %w", address, err)
	}
	named, _ := netip.ParseAddr(where.host) // A name matches no address below.
	all := where.host == "" || named.IsUnspecified()
	l := &vpnListener{accepted: make(chan accepted), closed: make(chan struct{})}
	for _, own := range c.Status().Grant.Addresses {
		if where.excludes(own.Addr()) || !all && own.Addr() != named.Unmap() {
			continue
		}
		part, err := c.sockets().listen(ctx, netip.AddrPortFrom(own.Addr(), where.port))
		if err != nil {
			return nil, errors.Join(err, l.Close())
		}
		l.parts = append(l.parts, part)
		where.port = part.Addr().(*net.TCPAddr).AddrPort().Port()
	}
	if len(l.parts) == 0 {
		return nil, fmt.Errorf(`listen on %q: this client has no such VPN address for %s; use ":PORT" and tcp`, address, network)
	}
	l.addr = l.parts[0].Addr()
	for _, part := range l.parts {
		go l.acceptFrom(part)
	}
	go func() {
		select {
		case <-c.done:
			_ = l.Close() // Accept tells the owner.
		case <-l.closed:
		}
	}()
	return l, nil
}

// vpnListener joins the listeners of each VPN address. A wildcard would open the
// port on the host's other networks too.
type vpnListener struct {
	parts    []net.Listener
	addr     net.Addr
	accepted chan accepted
	closed   chan struct{}
	closing  sync.Once
}

type accepted struct {
	conn net.Conn
	err  error
}

func (l *vpnListener) acceptFrom(part net.Listener) {
	for {
		conn, err := part.Accept()
		select {
		case l.accepted <- accepted{conn, err}:
		case <-l.closed:
			if err == nil {
				_ = conn.Close() // It was never used.
			}
			return
		}
	}
}

func (l *vpnListener) Accept() (net.Conn, error) {
	select {
	case next := <-l.accepted:
		// A part fails for good only when it or its stack was closed; the kernel's
		// passing failures, such as too many open files, are the caller's to retry.
		if _, passing := errors.AsType[*os.SyscallError](next.err); next.err == nil || passing {
			return next.conn, next.err
		}
	case <-l.closed:
	}
	return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.addr, Err: net.ErrClosed}
}

func (l *vpnListener) Addr() net.Addr { return l.addr }

func (l *vpnListener) Close() (err error) {
	l.closing.Do(func() {
		close(l.closed)
		for _, part := range l.parts {
			err = errors.Join(err, part.Close())
		}
	})
	return err
}
