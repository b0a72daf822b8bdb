package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"time"

	"smartvpn/crypto"
	"smartvpn/transport/internal/wg"
)

// WireGuardDialConfig configures [DialWireGuard].
type WireGuardDialConfig struct {
	PrivateKey   crypto.PrivateKey
	PeerKey      crypto.PublicKey
	PresharedKey crypto.PresharedKey
	// Endpoint is the hub's host:port.
	Endpoint string
	// Keepalive is the persistent keepalive interval; zero means none.
	Keepalive time.Duration
	// Grant is what the connection reports, as WireGuard carries none.
	Grant Grant
	// AllowedIPs are the destinations sent to the hub and the sources taken from it.
	AllowedIPs []netip.Prefix
	// Control, if set, is called on the socket as in [net.ListenConfig].
	Control func(network, address string, c syscall.RawConn) error
	// Resolver, if set, looks up the endpoint's host.
	Resolver *net.Resolver
}

// DialWireGuard returns once a handshake with the hub has completed. WireGuard
// refuses by silence, so a refusal looks like a dead hub: [ReasonTimeout] after
// three unanswered handshakes, from here or later from Run. The connection's
// Close must not be called from within Run's deliver.
func DialWireGuard(ctx context.Context, config WireGuardDialConfig) (Conn, error) {
	switch {
	case config.PrivateKey.IsZero() || config.PeerKey.IsZero():
		return nil, errors.New("a WireGuard connection needs a private key and the hub's public key")
	case config.PrivateKey.Public() == config.PeerKey:
		return nil, errors.New("the WireGuard peer's key is this client's own; use the hub's public key")
	case config.Keepalive < 0 || config.Keepalive > math.MaxUint16*time.Second:
		return nil, errors.New("the WireGuard keepalive must be from 0 to 65535 seconds")
	}
	endpoints, err := wgResolve(ctx, config.Resolver, config.Endpoint)
	if err != nil {
		return nil, fmt.Errorf("WireGuard endpoint %q: %w", config.Endpoint, err)
	}
	for _, endpoint := range endpoints {
		var client *wg.Client
		client, err = wg.Dial(ctx, wg.ClientConfig{
			Settings:   wg.Settings{AllowedIPs: config.AllowedIPs, PresharedKey: config.PresharedKey},
			PrivateKey: config.PrivateKey, PeerKey: config.PeerKey, Endpoint: endpoint,
			Keepalive: config.Keepalive, MTU: cmp.Or(config.Grant.MTU, wgDefaultMTU), Control: config.Control,
		})
		if err == nil {
			return &wgConn{client, config.Grant, endpoint}, nil
		}
		if ctx.Err() != nil {
			break
		}
	}
	return nil, fmt.Errorf("no WireGuard handshake with %s (check that UDP gets there, and that the hub has this client enabled): %w",
		config.Endpoint, wgConnError(err))
}

func wgResolve(ctx context.Context, resolver *net.Resolver, endpoint string) ([]netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(endpoint)
	if err != nil {
		return nil, err
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || port == 0 {
		return nil, errors.New("the port must be from 1 to 65535")
	}
	addrs, err := cmp.Or(resolver, net.DefaultResolver).LookupNetIP(ctx, "ip", host)
	var endpoints []netip.AddrPort
	for _, addr := range addrs {
		endpoints = append(endpoints, netip.AddrPortFrom(addr.Unmap(), uint16(port)))
	}
	return endpoints, err
}

type wgConn struct {
	client *wg.Client
	grant  Grant
	remote netip.AddrPort
}

func (*wgConn) Kind() Kind                   { return WireGuard }
func (c *wgConn) Grant() Grant               { return c.grant }
func (c *wgConn) RemoteAddr() netip.AddrPort { return c.remote }
func (c *wgConn) Send(batch []Packet) error  { return wgConnError(c.client.Send(batch)) }
func (c *wgConn) Close() error               { c.client.Close(); return nil }

func (c *wgConn) Run(deliver func([]Packet), _ func(Grant)) error {
	defer c.client.Close()
	return wgConnError(c.client.Run(deliver))
}

func wgConnError(err error) error {
	switch {
	case errors.Is(err, wg.ErrSilent):
		return ReasonTimeout
	case errors.Is(err, wg.ErrClosed):
		return ReasonClosed
	}
	return err
}
