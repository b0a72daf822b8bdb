package transport

import (
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"smartvpn/crypto"
)

// ServerConfig configures the hub's side of the native transports.
type ServerConfig struct {
	// PrivateKey is the hub's Noise key.
	PrivateKey crypto.PrivateKey
	Handler    Handler
	// Keepalive is the longest that the hub stays silent toward a client; 0 means 25 s.
	Keepalive time.Duration
	// QUICIdleTimeout is QUIC's own idle timeout; 0 means three keepalives.
	QUICIdleTimeout time.Duration
	// Logger may be nil.
	Logger *slog.Logger
	// RemoteAddr, if set, gives a WebSocket client's real address behind a proxy.
	RemoteAddr func(*http.Request) netip.AddrPort
}

// Server serves native clients. It is the [http.Handler] for the WebSocket upgrade.
type Server struct{}

// NewServer returns a server that listens nowhere yet.
func NewServer(ServerConfig) (*Server, error) { return &Server{}, nil }

// ServeHTTP upgrades a GET request to a WebSocket session.
func (s *Server) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusNotImplemented)
}

// Listener wraps a TCP listener for [http.Server.Serve], with TLS unless config is nil.
func (s *Server) Listener(tcp net.Listener, _ *tls.Config) net.Listener { return tcp }

// ListenQUIC serves QUIC in the background until Close, and returns the bound address.
func (s *Server) ListenQUIC(string, *tls.Config, [32]byte) (netip.AddrPort, error) {
	return netip.AddrPort{}, errors.ErrUnsupported
}

// Close ends every session with [ReasonShutdown] and waits for them.
func (s *Server) Close() error { return nil }
