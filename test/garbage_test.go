//go:build linux

package test

import (
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	"smartvpn/test/lab"
)

func TestGarbageHarmsNoSession(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	s.addBystanders(t)
	stranger := s.newDevice(t, "")
	source := rand.NewChaCha8([32]byte{})
	garbage := func(size int, start ...byte) []byte {
		data := make([]byte, size)
		_, _ = source.Read(data)
		copy(data, start)
		return data
	}

	for _, port := range []string{"8443", "51820"} {
		conn, err := stranger.DialContext(t.Context(), "udp", net.JoinHostPort(hubOuter, port))
		check(t, err)
		// These start and measure like WireGuard's four messages and QUIC's two headers.
		for _, start := range [][]byte{nil, {1, 0, 0, 0}, {2, 0, 0, 0}, {3, 0, 0, 0}, {4, 0, 0, 0}, {0xc0, 0, 0, 0, 1, 8}, {0x40}} {
			for _, size := range []int{0, 1, 4, 31, 32, 64, 92, 148, 1200, 1472, 9000} {
				_, err := conn.Write(garbage(size, start...))
				check(t, err)
				time.Sleep(2 * time.Millisecond) // a full socket buffer would drop the bystanders' packets too
			}
		}
		conn.Close()
	}

	for _, start := range []string{"", "\x16\x03\x01\xff\xff", "GET / HTTP/1.1\r\n", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"} {
		for _, insideTLS := range []bool{false, true} {
			conn, err := stranger.DialContext(t.Context(), "tcp", net.JoinHostPort(hubOuter, "8443"))
			check(t, err)
			check(t, conn.SetDeadline(time.Now().Add(lab.Patience)))
			if insideTLS {
				conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
			}
			_, _ = conn.Write(garbage(100_000, []byte(start)...))
			if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("the hub kept a connection that sent %q and garbage", start)
			}
			conn.Close()
		}
	}

	for _, via := range transports() {
		s.join(t, via).wantPing(t, printerIP)
	}
}
