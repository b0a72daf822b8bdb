// Package proxy leads local TCP ports into a tunnel, as a SOCKS5 proxy or as
// forwards to fixed targets. Call [Listen], then [Server.Serve].
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"smartvpn/internal/netstack"
)

const (
	// maxConnections is for each port, so that a crowd on one leaves the others working.
	maxConnections   = 1024
	handshakeTimeout = 10 * time.Second
	dialTimeout      = 30 * time.Second
	acceptPause      = 100 * time.Millisecond
)

// Dial connects through the tunnel.
type Dial func(ctx context.Context, network, address string) (net.Conn, error)

// Port is a local port and where it leads. Without a target it speaks SOCKS5.
type Port struct {
	Addr   netip.AddrPort
	Target string
}

// Server owns the local ports and their connections.
type Server struct {
	ports     []Port
	listeners []net.Listener
	life      context.Context
	end       context.CancelFunc
	warnings  *rate.Limiter

	mu      sync.Mutex // Orders Serve and Close.
	serving sync.WaitGroup
}

// Listen opens all the ports, or none. socks is empty or [ADDRESS:]PORT, and each
// forward is [ADDRESS:]LOCALPORT:HOST:PORT.
func Listen(socks string, forwards []string) (*Server, error) {
	var wanted []Port
	if socks != "" {
		addr, err := parseLocal(socks)
		if err != nil {
			return nil, fmt.Errorf("socks address %q: %w", socks, err)
		}
		wanted = append(wanted, Port{Addr: addr})
	}
	for _, text := range forwards {
		port, err := parseForward(text)
		if err != nil {
			return nil, fmt.Errorf("forward %q: %w", text, err)
		}
		wanted = append(wanted, port)
	}
	s := &Server{warnings: rate.NewLimiter(1, 10)}
	s.life, s.end = context.WithCancel(context.Background())
	for _, port := range wanted {
		network := "tcp"
		if port.Addr.Addr().Is4() {
			network = "tcp4" // Go would take 0.0.0.0 for both families.
		}
		listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(port.Addr))
		if err != nil {
			s.Close()
			return nil, fmt.Errorf("%w; choose another local port or address", err)
		}
		port.Addr = netip.AddrPortFrom(port.Addr.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port())
		s.ports, s.listeners = append(s.ports, port), append(s.listeners, listener)
	}
	return s, nil
}

// Ports returns the open ports.
func (s *Server) Ports() []Port { return slices.Clone(s.ports) }

// Serve takes connections in the background until Close.
func (s *Server) Serve(dial Dial) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, listener := range s.listeners {
		s.serving.Go(func() { s.accept(listener, s.ports[i], dial) })
	}
}

// Close frees the ports, resets their connections and waits for them to end.
func (s *Server) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end()
	for _, listener := range s.listeners {
		_ = listener.Close() // Nothing is left to do about it.
	}
	s.listeners = nil
	s.serving.Wait()
}

func (s *Server) accept(listener net.Listener, port Port, dial Dial) {
	slots := make(chan struct{}, maxConnections)
	for {
		local, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			s.warn(port, err)
			time.Sleep(acceptPause)
			continue
		}
		select {
		case slots <- struct{}{}:
			s.serving.Go(func() {
				defer func() { <-slots }()
				s.warn(port, s.carry(local, port.Target, dial))
			})
		default:
			reset(local)
			s.warn(port, fmt.Errorf("the limit of %d connections is reached", maxConnections))
		}
	}
}

func (s *Server) carry(local net.Conn, target string, dial Dial) (err error) {
	defer local.Close()
	defer context.AfterFunc(s.life, func() { reset(local) })()
	socks := target == ""
	if socks {
		if target, err = readRequest(local); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(s.life, dialTimeout)
	remote, err := dial(ctx, "tcp", target)
	cancel()
	if err != nil {
		if socks {
			refuse(local, reply(codeFor(err)))
		} else {
			reset(local)
		}
		if errors.Is(err, context.DeadlineExceeded) {
			err = fmt.Errorf(`%w; "hub check" on the hub tells whether a rule denies it`, err)
		}
		return fmt.Errorf("connecting to %q: %w", target, err)
	}
	defer remote.Close()
	// The local end goes first, or it could see a clean end of a cut transfer.
	defer context.AfterFunc(s.life, func() { reset(local); reset(remote) })()
	if socks {
		if _, err := local.Write(reply(succeeded)); err != nil {
			return err
		}
	}
	netstack.Relay(local, remote)
	return nil
}

// warn tells the user what a SOCKS code or a reset cannot.
func (s *Server) warn(port Port, err error) {
	if err != nil && s.life.Err() == nil && s.warnings.Allow() {
		slog.Warn("a local connection failed", "port", port.Addr, "error", err)
	}
}

func reset(conn net.Conn) {
	if lingering, ok := conn.(interface{ SetLinger(int) error }); ok {
		_ = lingering.SetLinger(0) // It may be closed already.
	}
	_ = conn.Close()
}
