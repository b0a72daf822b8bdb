package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestParseForward(t *testing.T) {
	for text, want := range map[string]string{
		"8080:10.0.5.7:80":           "127.0.0.1:8080 10.0.5.7:80",
		":8080:nas:80":               "127.0.0.1:8080 nas:80",
		"LocalHost:1:a.b.internal:2": "127.0.0.1:1 a.b.internal:2",
		"0.0.0.0:8080:[fd00::7]:80":  "0.0.0.0:8080 [fd00::7]:80",
		"[::1]:8080:[fd00::7]:80":    "[::1]:8080 [fd00::7]:80",

		"": "", "80": "", "80:nas": "", "80::80": "", "80:fd00::7:80": "", "80:[nas]:80": "", "80:10.0.5.777:80": "",
		"80:nas:0": "", "80:nas:65536": "", "65536:nas:80": "", "-1:nas:80": "", "pc:80:nas:80": "", "80:n s:80": "",
	} {
		got := ""
		if port, err := parseForward(text); err == nil {
			got = port.Addr.String() + " " + port.Target
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

// serve leads to a far end that answers only once its input has ended, with the
// address that was dialled and that input.
func serve(t *testing.T, forwards ...string) *Server {
	s := must(Listen("0", forwards))
	t.Cleanup(s.Close)
	s.Serve(func(_ context.Context, _, address string) (net.Conn, error) {
		if err := map[string]error{
			"refused:80": syscall.ECONNREFUSED, "noroute:80": syscall.ENETUNREACH, "silent:80": context.DeadlineExceeded,
			"unknown:80": &net.DNSError{IsNotFound: true}, "broken:80": errors.New("broken"),
		}[address]; err != nil {
			return nil, err
		}
		listener := must(net.Listen("tcp", "127.0.0.1:0"))
		go func() {
			defer listener.Close()
			conn := must(listener.Accept())
			defer conn.Close()
			input, _ := io.ReadAll(conn)
			_, _ = io.WriteString(conn, address+" "+string(input))
		}()
		return net.Dial("tcp", listener.Addr().String())
	})
	return s
}

func open(t *testing.T, port Port) *net.TCPConn {
	conn := must(net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(port.Addr)))
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return conn
}

func converse(t *testing.T, port Port, input string) string {
	conn := open(t, port)
	_, _ = io.WriteString(conn, input)
	_ = conn.CloseWrite()
	output, _ := io.ReadAll(conn)
	return string(output)
}

const hello = "\x05\x02\x02\x00"

func named(host string) string {
	return hello + "\x05\x01\x00\x03" + string(rune(len(host))) + host + "\x00\x50"
}

func answer(code string) string { return "\x05\x00\x05" + code + "\x00\x01\x00\x00\x00\x00\x00\x00" }

func TestSOCKSConversations(t *testing.T) {
	port := serve(t).Ports()[0]
	for _, c := range []struct{ name, input, want string }{
		{"HTTP", "GET / HTTP/1.1\r\n\r\n", "\x05\xff"},
		{"SOCKS4", "\x04\x01\x00\x50\x0a\x00\x05\x07\x00", "\x05\xff"},
		{"noise", strings.Repeat("\xff", 100_000), "\x05\xff"},
		{"password only", "\x05\x01\x02", "\x05\xff"},
		{"no methods", "\x05\x00", "\x05\xff"},
		{"bad version", hello + "\x04\x01\x00\x01\x0a\x00\x05\x07\x00\x50", answer("\x01")},
		{"BIND", hello + "\x05\x02\x00\x01\x0a\x00\x05\x07\x00\x50", answer("\x07")},
		{"address type", hello + "\x05\x01\x00\x09rest", answer("\x08")},
		{"broken", named("broken"), answer("\x01")},
		{"no route", named("noroute"), answer("\x03")},
		{"unknown", named("unknown"), answer("\x04")},
		{"silent", named("silent"), answer("\x04")},
		{"refused", named("refused") + "early", answer("\x05")},
		{"name", named("nas") + "early", answer("\x00") + "nas:80 early"},
		{"IPv4", hello + "\x05\x01\x00\x01\x0a\x00\x05\x07\x01\xbb", answer("\x00") + "10.0.5.7:443 "},
		{"IPv6", hello + "\x05\x01\x00\x04\xfd" + strings.Repeat("\x00", 14) + "\x07\x00\x50", answer("\x00") + "[fd00::7]:80 "},
	} {
		if got := converse(t, port, c.input); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
	for whole, cut := named("nas"), 0; cut < len(whole); cut++ {
		if got := converse(t, port, whole[:cut]); got != "" && got != "\x05\x00" {
			t.Errorf("cut at %d: got %q", cut, got)
		}
	}
}

func TestSilentHandshakeEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		local, program := net.Pipe()
		defer program.Close()
		began := time.Now()
		if _, err := readRequest(local); err == nil || time.Since(began) != handshakeTimeout {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestConnectionsAreBounded(t *testing.T) {
	s := must(Listen("", []string{"0:nas:80"}))
	defer s.Close()
	dialling := make(chan struct{}, maxConnections+1)
	s.Serve(func(context.Context, string, string) (net.Conn, error) {
		dialling <- struct{}{}
		<-s.life.Done()
		return nil, net.ErrClosed
	})
	for range maxConnections {
		open(t, s.Ports()[0])
		<-dialling
	}
	conn, err := net.Dial("tcp", s.Ports()[0].Addr.String())
	if err == nil {
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, err = conn.Read(make([]byte, 1))
	}
	if !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("one past the limit got %v", err)
	}
}

func TestForwardPassesAHalfCloseAndCloseResets(t *testing.T) {
	s := serve(t, "0:nas:22")
	if got := converse(t, s.Ports()[1], "data"); got != "nas:22 data" {
		t.Errorf("got %q", got)
	}
	conn := open(t, s.Ports()[0])
	must(io.WriteString(conn, named("nas")))
	must(io.ReadFull(conn, make([]byte, len(answer("\x00")))))
	s.Close()
	if _, err := io.ReadAll(conn); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("a cut connection ended with %v", err)
	}
}
