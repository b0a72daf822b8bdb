package transport

import (
	"context"
	"errors"
	"net/netip"
	"syscall"
	"time"

	"smartvpn/crypto"
)

// DialConfig says how a native client reaches its hub.
type DialConfig struct {
	// URL is the hub's, such as wss://host:8443/, or ws:// without TLS.
	URL string
	// QUICAddr is the host:port for QUIC, if it is not the URL's.
	QUICAddr string
	// HubKey is the hub's Noise key, and PrivateKey the client's.
	HubKey     crypto.PublicKey
	PrivateKey crypto.PrivateKey
	// CertPin, if set, is the [CertPin] of a certificate to accept beside publicly valid ones.
	CertPin string
	// Keepalive is the longest that the client stays silent; 0 means 25 s.
	Keepalive time.Duration
	// Control, if set, is called on each socket before it is used, as in [net.Dialer].
	Control func(network, address string, c syscall.RawConn) error
	// Resolve, if set, looks up the hub's name in place of the system's resolver.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// Confirm, if set, is called once the hub has admitted the client and before
	// it attaches it. It may wait. An error abandons the attempt, which then has
	// replaced no session: callers that race two dials let only one through.
	Confirm func(ctx context.Context, kind Kind) error
}

// DialWebSocket connects over WebSocket. A refusal wraps its [Reason].
func DialWebSocket(context.Context, DialConfig) (Conn, error) { return nil, errors.ErrUnsupported }

// DialQUIC connects over QUIC. A refusal wraps its [Reason].
func DialQUIC(context.Context, DialConfig) (Conn, error) { return nil, errors.ErrUnsupported }
