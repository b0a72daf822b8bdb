// Package wgshow lets `wg show` list a hub's peers. Call [Listen], then
// [Socket.Serve]. It speaks the reading half of WireGuard's userspace
// protocol, and is given no secret that it could reveal.
package wgshow

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"smartvpn/crypto"
)

// Dir is the only folder in which wg looks.
const Dir = "/var/run/wireguard"

const (
	patience    = 10 * time.Second
	acceptRetry = 100 * time.Millisecond
	maxRequest  = 16 << 20
	maxNames    = 9
	maxCallers  = 8
)

// Peer is what wg shows of a client. Received and Sent are from the hub's side.
type Peer struct {
	Key            crypto.PublicKey
	Endpoint       netip.AddrPort
	AllowedIPs     []netip.Prefix
	LastSeen       time.Time
	Received, Sent uint64
}

// Socket is an interface in the eyes of wg.
type Socket struct {
	listener net.Listener
	path     string
	port     int
}

// Listen makes the socket hub-PORT in dir, or hub-PORT-2 and so on if that name is in use.
func Listen(dir string, port int) (*Socket, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil { //nolint:gosec // the mode that WireGuard's own tools give it
		return nil, err
	}
	// Nobody can connect in here before the socket has its mode.
	private, err := os.MkdirTemp(dir, ".hub")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(private) }()
	draft := filepath.Join(private, "s")
	listener, err := net.Listen("unix", draft)
	if err != nil {
		return nil, err
	}
	path, err := publish(draft, dir, port)
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return &Socket{listener, path, port}, nil
}

func publish(draft, dir string, port int) (string, error) {
	if err := os.Chmod(draft, 0o600); err != nil {
		return "", err
	}
	for n := 1; n <= maxNames; n++ {
		name := fmt.Sprintf("hub-%d", port)
		if n > 1 {
			name = fmt.Sprintf("%s-%d", name, n)
		}
		// A socket would hide a kernel interface of its name.
		if _, err := net.InterfaceByName(name); err == nil {
			continue
		}
		path := filepath.Join(dir, name+".sock")
		removeIfStale(path)
		if err := os.Link(draft, path); !errors.Is(err, os.ErrExist) {
			return path, err
		}
	}
	return "", fmt.Errorf("every name for port %d in %s is in use", port, dir)
}

func removeIfStale(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != os.ModeSocket {
		return
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}

// Serve answers until ctx ends, and then removes the socket.
func (s *Socket) Serve(ctx context.Context, peers iter.Seq[Peer]) {
	var workers sync.WaitGroup
	for range maxCallers {
		workers.Go(func() {
			for ctx.Err() == nil {
				if conn, err := s.listener.Accept(); err == nil {
					s.answer(ctx, conn, peers)
				} else if ctx.Err() == nil {
					time.Sleep(acceptRetry)
				}
			}
		})
	}
	<-ctx.Done()
	_ = os.Remove(s.path)
	_ = s.listener.Close()
	workers.Wait()
}

func (s *Socket) answer(ctx context.Context, conn net.Conn, peers iter.Seq[Peer]) {
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	if conn.SetDeadline(time.Now().Add(patience)) != nil {
		return
	}
	lines := bufio.NewScanner(io.LimitReader(conn, maxRequest))
	if !lines.Scan() {
		return
	}
	get := lines.Text() == "get=1"
	for lines.Scan() && lines.Text() != "" {
		get = false
	}
	if !get {
		_, _ = io.WriteString(conn, "errno=-1\n\n") // EPERM
		return
	}
	out := bufio.NewWriter(conn)
	_, _ = fmt.Fprintf(out, "listen_port=%d\n", s.port)
	for peer := range peers {
		if _, err := out.Write(peer.lines()); err != nil {
			return
		}
	}
	_, _ = out.WriteString("errno=0\n\n")
	_ = out.Flush()
}

func (p Peer) lines() []byte {
	text := fmt.Appendf(nil, "public_key=%x\nrx_bytes=%d\ntx_bytes=%d\n", p.Key[:], p.Received, p.Sent)
	if p.Endpoint.IsValid() {
		// wg fails on a zone that it cannot resolve.
		text = fmt.Appendf(text, "endpoint=%s\n", netip.AddrPortFrom(p.Endpoint.Addr().Unmap().WithZone(""), p.Endpoint.Port()))
	}
	if !p.LastSeen.IsZero() {
		text = fmt.Appendf(text, "last_handshake_time_sec=%d\n", p.LastSeen.Unix())
	}
	for _, network := range p.AllowedIPs {
		text = fmt.Appendf(text, "allowed_ip=%s\n", network)
	}
	return text
}
