package transport

import (
	"bufio"
	"context"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func wantErrorWith(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want an error with %q", err, part)
		}
	}
	if err != nil && strings.Contains(err.Error(), "s3cret") {
		t.Errorf("the password is in %q", err)
	}
}

func proxyFor(hubURL, environment string) (*Proxy, error) {
	return findProxy(hubURL, func(name string) string {
		for pair := range strings.SplitSeq(environment, "|") {
			if value, ok := strings.CutPrefix(pair, name+"="); ok {
				return value
			}
		}
		return ""
	})
}

func TestProxyChoice(t *testing.T) {
	for _, c := range []struct{ hub, environment, want string }{
		{"wss://hub.test/", "", ""},
		{"wss://hub.test/", "HTTP_PROXY=a:1", ""},
		{"wss://hub.test/", "HTTPS_PROXY=a:1|https_proxy=b:2|ALL_PROXY=c:3", "http://a:1"},
		{"wss://hub.test/", "https_proxy= HTTPS://b/ |ALL_PROXY=c:3", "https://b:443"},
		{"wss://hub.test/", "all_proxy=socks5h://[fd00::1]", "socks5://[fd00::1]:1080"},
		{"ws://hub.test/", "http_proxy=a|HTTPS_PROXY=b:2", "http://a:80"},
		{"ws://hub.test/", "HTTPS_PROXY=b:2", "http://b:2"},
		{"wss://hub.test/", "HTTPS_PROXY=a:1|no_proxy=x, .test", ""},
		{"wss://hub.test/", "HTTPS_PROXY=a:1|NO_PROXY=ub.test,hub.test:8443", "http://a:1"},
		{"wss://192.0.2.1/", "HTTPS_PROXY=a:1|NO_PROXY=192.0.2.0/24", ""},
		{"wss://127.0.0.1/", "HTTPS_PROXY=a:1", ""},
	} {
		got := ""
		if p := must(proxyFor(c.hub, c.environment)); p != nil {
			got = p.scheme + "://" + p.address
		}
		if got != c.want {
			t.Errorf("%s with %q: got %q, want %q", c.hub, c.environment, got, c.want)
		}
	}
	for _, bad := range []string{
		"http://", "http://u:s3cret", "u:s3cret@", "ftp://u:s3cret@a", "socks4://a", "a:0", "a:65536", "a:",
		"http://u:s3cret@a:1/proxy.pac", "a b:1", "[fd00::1", `"http://a:1"`,
	} {
		_, err := proxyFor("wss://hub.test/", "ALL_PROXY=good:1|HTTPS_PROXY="+bad)
		wantErrorWith(t, err, "HTTPS_PROXY is not a proxy's address")
	}
}

// serveProxy runs a proxy that relays to the hub when greet accepts a client.
func (h *echoHub) serveProxy(t *testing.T, greet func(net.Conn) bool) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	var group sync.WaitGroup
	group.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			group.Go(func() {
				defer conn.Close()
				if greet(conn) {
					h.relay(conn)
				}
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		group.Wait()
	})
	return listener.Addr().String()
}

func (h *echoHub) relay(conn net.Conn) {
	hub := must(net.Dial("tcp", h.tcpAddr.String()))
	var up sync.WaitGroup
	up.Go(func() {
		_, _ = io.Copy(hub, conn)
		hub.Close()
	})
	_, _ = io.Copy(conn, hub)
	conn.Close()
	up.Wait()
}

// useProxy gives the hub a name that only the proxy knows.
func (h *echoHub) useProxy(setting string) {
	h.client.URL = "wss://hub.test/"
	h.client.Proxy = must(proxyFor(h.client.URL, "HTTPS_PROXY="+setting))
	h.client.Resolve = func(_ context.Context, host string) ([]netip.Addr, error) {
		return nil, fmt.Errorf("the client looked up %s", host)
	}
}

func greetConnect(password string) func(net.Conn) bool {
	return func(conn net.Conn) bool {
		r, err := http.ReadRequest(bufio.NewReader(conn))
		ok := err == nil && r.Method == http.MethodConnect && r.RequestURI == "hub.test:443" &&
			r.Header.Get("Proxy-Authorization") == "Basic "+base64.StdEncoding.EncodeToString([]byte("al@corp:"+password))
		_, _ = io.WriteString(conn, map[bool]string{true: "HTTP/1.0 200\r\n\r\n", false: "HTTP/1.1 407\r\n\r\n"}[ok])
		return ok
	}
}

// greetSOCKS follows RFC 1928 and RFC 1929.
func greetSOCKS(password string) func(net.Conn) bool {
	return func(conn net.Conn) bool {
		step := func(want, yes, no string) bool {
			buffer := make([]byte, 512)
			n, _ := conn.Read(buffer)
			ok := string(buffer[:n]) == want
			_, _ = io.WriteString(conn, map[bool]string{true: yes, false: no}[ok])
			return ok
		}
		return step("\x05\x02\x00\x02", "\x05\x02", "\x05\xff") &&
			step(fmt.Sprintf("\x01\x07al@corp%c%s", len(password), password), "\x01\x00", "\x01\x01") &&
			step("\x05\x01\x00\x03\x08hub.test\x01\xbb", "\x05\x00\x00\x01\x00\x00\x00\x00\x00\x00", "")
	}
}

func TestProxyCredentials(t *testing.T) {
	for scheme, greet := range map[string]func(string) func(net.Conn) bool{"": greetConnect, "socks5://": greetSOCKS} {
		for written, password := range map[string]string{
			"s3cret@:#/?%": "s3cret@:#/?%", "s3cret%40%3A%23%2f%25+": "s3cret@:#/%+", "s3cret%41": "s3cret%41", "s3cret://": "s3cret://",
		} {
			t.Run(scheme+written, func(t *testing.T) {
				h := startEchoHub(t, "127.0.0.1", ServerConfig{})
				address := h.serveProxy(t, greet(password))
				for login, want := range map[string]string{"": "wants a login", "al@corp:x" + written + "@": "refused the user name or password"} {
					h.useProxy(scheme + login + address)
					_, err := DialWebSocket(t.Context(), h.client)
					wantErrorWith(t, err, want, address, "HTTPS_PROXY")
				}

				h.useProxy(scheme + "al@corp:" + written + "@" + address)
				var controlled atomic.Value
				h.client.Control = func(_, to string, _ syscall.RawConn) error { controlled.Store(to); return nil }
				h.connect(t, WebSocket).echo(t, 1400)
				if controlled.Load() != address {
					t.Errorf("Control saw %v, want the proxy", controlled.Load())
				}
				if printed := fmt.Sprintf("%+v %#v", h.client.Proxy, h.client.Proxy); strings.Contains(printed, "s3cret") {
					t.Errorf("the password is in %s", printed)
				}
			})
		}
	}
}

func TestProxyRefusals(t *testing.T) {
	for answer, want := range map[string]string{
		"HTTP/1.1 407": "refused the user name or password (HTTP 407)",
		"HTTP/1.1 407 s3cret\r\nProxy-Authenticate: NTLM\r\n\r\n": "other than Basic",
		"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 403 No\r\n\r\n":    "port 443",
		"HTTP/1.1 503 Unavailable\r\n\r\n":                        "could not reach the hub",
		"HTTP/1.1 405 Not Allowed\r\n\r\n":                        "allows CONNECT",
		"SSH-2.0-server\r\n":                                      "no HTTP answer",
		"HTTP/1.1 200 OK\r\nX: " + strings.Repeat("x", 1<<17):     "no HTTP answer",
	} {
		h := startEchoHub(t, "127.0.0.1", ServerConfig{})
		h.useProxy("al:s3cret@" + h.serveProxy(t, func(conn net.Conn) bool {
			_, _ = http.ReadRequest(bufio.NewReader(conn))
			_, _ = io.WriteString(conn, answer)
			return false
		}))
		_, err := DialWebSocket(t.Context(), h.client)
		wantErrorWith(t, err, want, "through the proxy")
	}
}

func TestSilentProxyEndsWithTheContext(t *testing.T) {
	for _, scheme := range []string{"http://", "https://", "socks5://"} {
		h := startEchoHub(t, "127.0.0.1", ServerConfig{})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		h.useProxy(scheme + h.serveProxy(t, func(conn net.Conn) bool {
			_, _ = conn.Read(make([]byte, 1))
			cancel()
			_, _ = io.Copy(io.Discard, conn)
			return false
		}))
		_, err := DialWebSocket(ctx, h.client)
		wantErrorWith(t, err, "did not answer")
	}
}

func TestInspectedTLSPointsAtTheProxy(t *testing.T) {
	h, inspector := startEchoHub(t, "127.0.0.1", ServerConfig{}), startEchoHub(t, "127.0.0.1", ServerConfig{})
	h.useProxy("al@corp:s3cret@" + inspector.serveProxy(t, greetConnect("s3cret")))
	_, err := DialWebSocket(t.Context(), h.client)
	wantErrorWith(t, err, "a proxy that inspects TLS", "exempted")
}

func TestProxyOverTLS(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("SSL_CERT_FILE does not replace the system's roots here")
	}
	h := startEchoHub(t, "127.0.0.1", ServerConfig{})
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\n")
		h.relay(conn)
	}))
	defer server.Close()
	h.useProxy(server.URL)
	if os.Getenv("HUB_TEST_TRUSTS_PROXY") != "" {
		h.connect(t, WebSocket).echo(t, 1400)
		return
	}
	_, err := DialWebSocket(t.Context(), h.client)
	wantErrorWith(t, err, "TLS to it failed")

	// A process reads the system's roots once.
	roots := filepath.Join(t.TempDir(), "roots.pem")
	if err := os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	again := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestProxyOverTLS$")
	again.Env = append(os.Environ(), "HUB_TEST_TRUSTS_PROXY=1", "SSL_CERT_FILE="+roots)
	if output, err := again.CombinedOutput(); err != nil {
		t.Fatalf("with the proxy's certificate trusted: %v\n%s", err, output)
	}
}
