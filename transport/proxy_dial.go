package transport

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/textproto"
	"strconv"
	"strings"

	"golang.org/x/net/proxy"
)

// maxProxyAnswer bounds the headers of an answer to CONNECT.
const maxProxyAnswer = 64 << 10

var errProxyLogin = errors.New("it refused the user name or password")

// dialProxy returns a stream to the hub's host:port, which the proxy resolves,
// and the proxy's own address.
func (config *DialConfig) dialProxy(ctx context.Context, hub string) (conn net.Conn, remote netip.AddrPort, err error) {
	p := config.Proxy
	logins := p.logins
	if logins == nil {
		logins = []*proxyLogin{nil}
	}
	for _, login := range logins {
		var tcp net.Conn
		if tcp, remote, err = config.dialTCP(ctx, p.address); err != nil {
			return nil, remote, fmt.Errorf("cannot reach it (%w); check %s, or list the hub in NO_PROXY", err, p.variable)
		}
		stop := context.AfterFunc(ctx, func() { tcp.Close() })
		conn, err = p.tunnel(ctx, tcp, hub, login)
		stop()
		if err == nil {
			return conn, remote, nil
		}
		tcp.Close()
		if ctx.Err() != nil {
			return nil, remote, fmt.Errorf("it did not answer (%w); check that it is a %s proxy and can reach the hub", ctx.Err(), p.scheme)
		}
		if !errors.Is(err, errProxyLogin) {
			break
		}
	}
	return nil, remote, err
}

// tunnel asks the proxy at the far end of conn for the hub. login may be nil.
func (p *Proxy) tunnel(ctx context.Context, conn net.Conn, hub string, login *proxyLogin) (net.Conn, error) {
	switch p.scheme {
	case "socks5":
		return conn, p.askSOCKS(conn, hub, login)
	case "https":
		host, _, _ := net.SplitHostPort(p.address)
		secured := tls.Client(conn, &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12})
		if err := secured.HandshakeContext(ctx); err != nil {
			return nil, fmt.Errorf("TLS to it failed (%w); most proxies want http:// in %s, and one that speaks TLS needs its CA in the system's store", err, p.variable)
		}
		conn = secured
	}
	return conn, p.askConnect(conn, hub, login)
}

// askConnect stands in for gorilla's CONNECT, which knows no https:// proxy and
// panics on a refusal without a reason phrase. Errors repeat none of the
// proxy's words, which may quote the request.
func (p *Proxy) askConnect(conn net.Conn, hub string, login *proxyLogin) error {
	request := "CONNECT " + hub + " HTTP/1.1\r\nHost: " + hub + "\r\n"
	if login != nil {
		request += "Proxy-Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(login.user+":"+login.password)) + "\r\n"
	}
	if _, err := io.WriteString(conn, request+"\r\n"); err != nil {
		return fmt.Errorf("it hung up (%w); check the scheme and port in %s", err, p.variable)
	}
	status, header, ok := readConnectAnswer(conn)
	switch {
	case !ok:
		return fmt.Errorf("it gave no HTTP answer to CONNECT; check the scheme and port in %s", p.variable)
	case status/100 == 2:
		return nil
	case status == http.StatusProxyAuthRequired || status == http.StatusUnauthorized: // tinyproxy says 401
		offered := strings.ToLower(strings.Join(header.Values("Proxy-Authenticate"), ","))
		if offered != "" && !strings.Contains(offered, "basic") {
			return fmt.Errorf("it wants a login other than Basic (HTTP %d); point %s at a local relay that speaks NTLM or Kerberos, such as cntlm", status, p.variable)
		}
		return p.loginError(login, fmt.Sprintf("HTTP %d", status))
	case status == http.StatusForbidden:
		return errors.New("it forbids CONNECT to the hub (HTTP 403); many proxies allow only port 443, so serve the hub there or ask the proxy's operator to allow it")
	case status/100 == 5:
		return fmt.Errorf("it could not reach the hub (HTTP %d); check that the hub is running and that the proxy can resolve and reach it", status)
	}
	return fmt.Errorf("it refused CONNECT (HTTP %d); check that %s names a forward proxy that allows CONNECT", status, p.variable)
}

// readConnectAnswer cannot read past the answer: in the tunnel the client speaks first.
func readConnectAnswer(conn io.Reader) (status int, header textproto.MIMEHeader, ok bool) {
	reader := textproto.NewReader(bufio.NewReader(io.LimitReader(conn, maxProxyAnswer)))
	for status/100 <= 1 { // interim answers come before the real one
		line, err := reader.ReadLine()
		fields := strings.Fields(line)
		if err != nil || len(fields) < 2 || !strings.HasPrefix(fields[0], "HTTP/1.") {
			return 0, nil, false
		}
		if status, err = strconv.Atoi(fields[1]); err != nil || status < 100 || status > 599 {
			return 0, nil, false
		}
		// A refusal counts even if the proxy hangs up in its headers.
		if header, err = reader.ReadMIMEHeader(); err != nil && status < 300 {
			return 0, nil, false
		}
	}
	return status, header, true
}

func (p *Proxy) loginError(login *proxyLogin, answer string) error {
	if login == nil {
		return fmt.Errorf("it wants a login (%s); set %s=%s://user:password@%s", answer, p.variable, p.scheme, p.address)
	}
	return fmt.Errorf("%w (%s); correct them in %s", errProxyLogin, answer, p.variable)
}

func (p *Proxy) askSOCKS(conn net.Conn, hub string, login *proxyLogin) error {
	var auth *proxy.Auth
	if login != nil {
		auth = &proxy.Auth{User: login.user, Password: login.password}
	}
	dialer, err := proxy.SOCKS5("tcp", p.address, auth, dialled{conn})
	if err == nil {
		_, err = dialer.Dial("tcp", hub)
	}
	switch {
	case err == nil:
		return nil
	case strings.Contains(err.Error(), "authentication"): // the library has no error values
		return p.loginError(login, "SOCKS5")
	}
	return fmt.Errorf("it did not connect to the hub (%w); check that it is a SOCKS5 proxy that may reach the hub", err)
}

// dialled hands the SOCKS library a connection that is already open.
type dialled struct{ conn net.Conn }

func (d dialled) Dial(string, string) (net.Conn, error) { return d.conn, nil }
