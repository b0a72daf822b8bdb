//go:build linux

package test

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"smartvpn/test/lab"
)

// connection is both ends of one TCP connection.
type connection struct {
	near, far net.Conn
}

// dial connects m to a new listener on another machine, at the given address.
func (m *machine) dial(t *testing.T, to *machine, ip string) connection {
	t.Helper()
	return m.dialPort(t, to, ip, "0")
}

func (m *machine) dialPort(t *testing.T, to *machine, ip, port string) connection {
	t.Helper()
	// On every address, since a userspace gateway's host lacks the hub's VPN address.
	listener := to.Listen(t, "tcp", ":"+port)
	_, port, _ = net.SplitHostPort(listener.Addr().String())
	defer listener.Close()
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = listener.Close() })

	near, err := m.DialContext(ctx, "tcp", net.JoinHostPort(ip, port))
	check(t, err)
	t.Cleanup(func() { _ = near.Close() })
	far, err := listener.Accept()
	check(t, err)
	t.Cleanup(func() { _ = far.Close() })
	return connection{near: near, far: far}
}

// wantTransfer moves size bytes each way at once, and compares checksums.
func (c connection) wantTransfer(t *testing.T, size int64) {
	t.Helper()
	var group errgroup.Group
	group.Go(func() error { return transfer(c.near, c.far, size) })
	group.Go(func() error { return transfer(c.far, c.near, size) })
	check(t, group.Wait())
}

// transfer fails when it stalls, however long it takes in all.
func transfer(from, to net.Conn, size int64) error {
	sent, received := sha256.New(), sha256.New()
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() { _, _ = io.CopyN(io.MultiWriter(sent, from), noise(), size) })

	buf := make([]byte, 64<<10)
	for done := int64(0); done < size; {
		_ = to.SetReadDeadline(time.Now().Add(lab.Patience))
		n, err := to.Read(buf)
		if err != nil {
			_ = from.Close()
			return fmt.Errorf("after %d of %d bytes from %v: %w", done, size, from.LocalAddr(), err)
		}
		received.Write(buf[:n])
		done += int64(n)
	}
	sending.Wait()
	if !bytes.Equal(sent.Sum(nil), received.Sum(nil)) {
		return fmt.Errorf("the %d bytes from %v arrived changed", size, from.LocalAddr())
	}
	return nil
}

// noise is a source of random bytes that stays fast under the race detector.
func noise() io.Reader {
	key := make([]byte, aes.BlockSize)
	rand.Read(key)
	block, _ := aes.NewCipher(key) // the key's size is right
	return cipher.StreamReader{S: cipher.NewCTR(block, key), R: zeros{}}
}

type zeros struct{}

func (zeros) Read(buf []byte) (int, error) {
	clear(buf)
	return len(buf), nil
}

// stream is a transfer that runs both ways until its test ends.
type stream struct {
	up, down progress
}

type progress struct {
	offered, received atomic.Int64
}

func (c connection) startStream(t *testing.T) *stream {
	t.Helper()
	s := new(stream)
	var running sync.WaitGroup
	running.Go(func() { s.up.write(c.near) })
	running.Go(func() { s.up.read(c.far) })
	running.Go(func() { s.down.write(c.far) })
	running.Go(func() { s.down.read(c.near) })
	t.Cleanup(func() {
		_ = c.near.Close()
		_ = c.far.Close()
		running.Wait()
	})
	s.wantFlowing(t)
	return s
}

func (p *progress) write(conn net.Conn) {
	chunk := make([]byte, 4096)
	for {
		p.offered.Add(int64(len(chunk)))
		if _, err := conn.Write(chunk); err != nil {
			return
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (p *progress) read(conn net.Conn) {
	buf := make([]byte, 64<<10)
	for {
		n, err := conn.Read(buf)
		p.received.Add(int64(n))
		if err != nil {
			return
		}
	}
}

// wantFlowing waits until bytes written from now on have arrived, both ways.
func (s *stream) wantFlowing(t *testing.T) {
	t.Helper()
	up, down := s.up.offered.Load(), s.down.offered.Load()
	lab.Eventually(t, "the transfer to flow", func() error {
		if gotUp, gotDown := s.up.received.Load(), s.down.received.Load(); gotUp <= up || gotDown <= down {
			return fmt.Errorf("%d of %d bytes up, %d of %d down", gotUp, up, gotDown, down)
		}
		return nil
	})
}

// wantStopped shows that no byte written from now on arrives, either way.
// Those written earlier may already be past the hub.
func (s *stream) wantStopped(t *testing.T) {
	t.Helper()
	up, down := s.up.offered.Load(), s.down.offered.Load()
	time.Sleep(quietTime)
	if lateUp, lateDown := s.up.received.Load()-up, s.down.received.Load()-down; lateUp > 0 || lateDown > 0 {
		t.Fatalf("the transfer went on: %d more bytes up, %d down", max(lateUp, 0), max(lateDown, 0))
	}
}

// wantStopped is the same for one direction.
func (p *progress) wantStopped(t *testing.T) {
	t.Helper()
	offered := p.offered.Load()
	time.Sleep(quietTime)
	if late := p.received.Load() - offered; late > 0 {
		t.Fatalf("the transfer went on for %d more bytes", late)
	}
}
