package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"smartvpn/client/internal/lookup"
	"smartvpn/transport"
)

// nextAddressDelay is how long one of a name's addresses has before the next is tried too.
const nextAddressDelay = 300 * time.Millisecond

// sockets opens sockets inside the tunnel.
type sockets interface {
	dial(ctx context.Context, protocol string, from netip.Addr, to netip.AddrPort) (net.Conn, error)
	listen(ctx context.Context, on netip.AddrPort) (net.Listener, error)
}

// hostSockets are the kernel's, held to the TUN device of this name.
type hostSockets string

func (device hostSockets) dial(ctx context.Context, protocol string, from netip.Addr, to netip.AddrPort) (net.Conn, error) {
	dialer := net.Dialer{Control: device.confine, LocalAddr: &net.TCPAddr{IP: from.AsSlice()}}
	if protocol == "udp" {
		dialer.LocalAddr = &net.UDPAddr{IP: from.AsSlice()}
	}
	return dialer.DialContext(ctx, protocol, to.String())
}

func (device hostSockets) listen(ctx context.Context, on netip.AddrPort) (net.Listener, error) {
	return (&net.ListenConfig{Control: device.confine}).Listen(ctx, "tcp", on.String())
}

func (c *Client) sockets() sockets {
	if own, ok := c.device.(sockets); ok {
		return own
	}
	return hostSockets(c.device.Name())
}

// Dial is [Client.DialContext] without a deadline.
func (c *Client) Dial(network, address string) (net.Conn, error) {
	return c.DialContext(context.Background(), network, address)
}

// DialContext connects through the tunnel, and fits [net/http.Transport]. The
// network is tcp or udp, with or without 4 or 6. It waits until the client is up.
//
// Nothing goes round the tunnel: names are looked up at the resolvers that the
// hub gave, and an address outside the client's routes fails with
// [syscall.ENETUNREACH]. The hub does not answer what its rules deny, so give
// ctx a deadline. The connection survives reconnects.
func (c *Client) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	where, err := parseEndpoint(network, address, "tcp", "udp")
	if err == nil && (where.host == "" || where.port == 0) {
		err = errors.New("expected a host, and a port from 1 to 65535")
	}
	if err == nil {
		err = c.WaitUp(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("dial %q: %w", address, err)
	}
	grant := c.Status().Grant
	dial := func(ctx context.Context, protocol string, to netip.AddrPort) (net.Conn, error) {
		from, err := sourceFor(grant, to.Addr())
		if err != nil {
			return nil, err
		}
		return c.sockets().dial(ctx, protocol, from, to)
	}
	addrs, err := lookup.Host(ctx, dial, grant.DNS, where.host)
	if err != nil {
		return nil, err
	}
	if addrs = slices.DeleteFunc(addrs, where.excludes); len(addrs) == 0 {
		return nil, &net.AddrError{Err: "no address for " + network, Addr: where.host}
	}
	return firstToConnect(ctx, addrs, func(ctx context.Context, addr netip.Addr) (net.Conn, error) {
		return dial(ctx, where.protocol, netip.AddrPortFrom(addr, where.port))
	})
}

// sourceFor returns the client's address toward a destination that the tunnel carries.
func sourceFor(grant transport.Grant, to netip.Addr) (netip.Addr, error) {
	covers := func(prefix netip.Prefix) bool { return prefix.Contains(to) }
	if !to.IsGlobalUnicast() {
		return netip.Addr{}, fmt.Errorf("%w: %s is no address of another host", syscall.ENETUNREACH, to)
	}
	if !slices.ContainsFunc(grant.Routes, covers) && !slices.ContainsFunc(grant.Addresses, covers) {
		return netip.Addr{}, fmt.Errorf(`%w: %s is outside this client's routes; add it with "hub client update --route"`, syscall.ENETUNREACH, to)
	}
	for _, own := range grant.Addresses {
		if own.Addr().Is4() == to.Is4() {
			return own.Addr(), nil
		}
	}
	return netip.Addr{}, fmt.Errorf("%w: this client has no address in the family of %s", syscall.ENETUNREACH, to)
}

// firstToConnect tries the addresses in order, without waiting long for a silent one.
func firstToConnect(ctx context.Context, addrs []netip.Addr, dial func(context.Context, netip.Addr) (net.Conn, error)) (winner net.Conn, failure error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		conn net.Conn
		err  error
	}
	results := make(chan result)
	for pending := 0; pending > 0 || len(addrs) > 0; {
		var impatient <-chan time.Time
		if len(addrs) > 0 {
			go func(addr netip.Addr) {
				conn, err := dial(ctx, addr)
				results <- result{conn, err}
			}(addrs[0])
			addrs, impatient = addrs[1:], time.After(nextAddressDelay)
			pending++
		}
		select {
		case <-impatient:
		case r := <-results:
			pending--
			switch {
			case r.err == nil && winner == nil:
				winner, addrs = r.conn, nil
				cancel()
			case r.err == nil:
				_ = r.conn.Close() // It was never used.
			case failure == nil || errors.Is(failure, syscall.ENETUNREACH):
				failure = r.err // An address that was really tried says more.
			}
		}
	}
	if winner != nil {
		return winner, nil
	}
	return nil, failure
}

// endpoint is a network and an address as package net spells them.
type endpoint struct {
	protocol, family string
	host             string
	port             uint16
}

func parseEndpoint(network, address string, protocols ...string) (endpoint, error) {
	protocol := strings.TrimRight(network, "46")
	if !slices.Contains(protocols, protocol) || len(network) > len(protocol)+1 {
		return endpoint{}, net.UnknownNetworkError(network)
	}
	host, portText, err := net.SplitHostPort(address)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil {
		return endpoint{}, errors.New("expected HOST:PORT with a port number up to 65535")
	}
	return endpoint{protocol, network[len(protocol):], host, uint16(port)}, nil
}

func (e endpoint) excludes(addr netip.Addr) bool {
	return e.family == "4" && !addr.Is4() || e.family == "6" && addr.Is4()
}
