//go:build linux

package test

import (
	"bufio"
	"context"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"smartvpn/test/lab"
)

// The proxy is on the internet host, so that a device reaches it by its default route.
const forwardProxyIP = "192.0.2.254"

func TestForwardProxy(t *testing.T) {
	t.Parallel()
	lab.Need(t, "tinyproxy", "nft")
	s := newSite(t, siteOptions{flags: []string{"--endpoint", "hub.example.com"}})
	// Only the proxy knows the hub's name, and nothing is routed past it.
	s.internet.WriteFile(t, "/etc/hosts", hubOuter+" hub.example.com\n")
	s.internet.Run(t, "nft", "add table inet wall; add chain inet wall out { type filter hook forward priority 0; policy drop; }")
	startTinyproxy(t, s.internet, "3128", "ConnectPort 8443\nBasicAuth alice s3cret")
	startTinyproxy(t, s.internet, "3129", "ConnectPort 443")
	startTinyproxy(t, s.internet, "3130", "ConnectPort 8443")
	guardProxy(t, s.internet, "3131", "3130", "alice:s3cret@:#/%")

	for name, c := range map[string]struct{ setting, complaint string }{
		"login":               {"http://alice:s3cret@" + forwardProxyIP + ":3128", ""},
		"unescaped password":  {"alice:s3cret@:#/%@" + forwardProxyIP + ":3131", ""},
		"escaped password":    {"http://alice:s3cret%40%3A%23%2F%25@" + forwardProxyIP + ":3131/", ""},
		"no proxy":            {"", "set HTTPS_PROXY (sudo drops it"},
		"no login":            {forwardProxyIP + ":3128", "(HTTPS_PROXY): it wants a login (HTTP 407)"},
		"wrong password":      {"alice:s3cret@x@" + forwardProxyIP + ":3128", "refused the user name or password"},
		"port is not allowed": {forwardProxyIP + ":3129", "forbids CONNECT"},
		"malformed":           {"http://alice:s3cret", "HTTPS_PROXY is not a proxy's address"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := s.newDevice(t, "auto")
			d.WriteFile(t, "/etc/resolv.conf", "nameserver 127.0.0.1\n")
			d.register(t, "--route=0.0.0.0/0,::/0")
			d.client = d.WithEnv("HTTPS_PROXY="+c.setting).Start(t, s.binary, "connect", d.file(".json"))
			if c.complaint != "" {
				d.wantRefused(t, c.complaint)
			} else {
				d.awaitOnline(t)
				d.wantSeenAt(t, forwardProxyIP)
				if route := d.Run(t, "ip", "route", "get", forwardProxyIP); strings.Contains(route, "eth0") {
					t.Errorf("the tunnel is not a full one: %s", route)
				}
				d.dial(t, s.printer, printerIP).wantTransfer(t, 1<<20)
			}
			if output := d.client.Output(); strings.Contains(output, "s3cret") {
				t.Errorf("the password is in:\n%s", output)
			}
		})
	}
}

func startTinyproxy(t *testing.T, host *lab.Host, port, settings string) {
	t.Helper()
	host.WriteFile(t, port+".conf", "Port "+port+"\nListen "+forwardProxyIP+"\nLogLevel Warning\n"+settings+"\n")
	host.Start(t, "tinyproxy", "-d", "-c", port+".conf")
	awaitProxyPort(t, host, forwardProxyIP+":"+port)
}

func awaitProxyPort(t *testing.T, host *lab.Host, address string) {
	t.Helper()
	lab.Eventually(t, "a proxy on "+address, func() error {
		conn, err := host.DialContext(t.Context(), "tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// guardProxy checks a Basic login (RFC 7617) in front of tinyproxy, whose own
// config allows no punctuation in a password.
func guardProxy(t *testing.T, host *lab.Host, port, tinyproxyPort, login string) {
	t.Helper()
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	serve := func(client net.Conn) {
		defer client.Close()
		var head strings.Builder
		request, err := http.ReadRequest(bufio.NewReader(io.TeeReader(client, &head)))
		if err != nil || request.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte(login)) {
			_, _ = io.WriteString(client, "HTTP/1.1 407\r\n\r\n")
			return
		}
		proxy, err := host.DialContext(t.Context(), "tcp", forwardProxyIP+":"+tinyproxyPort)
		if err != nil {
			return
		}
		defer proxy.Close()
		running.Go(func() { _, _ = io.Copy(proxy, io.MultiReader(strings.NewReader(head.String()), client)) })
		defer context.AfterFunc(t.Context(), func() { _ = proxy.Close() })()
		_, _ = io.Copy(client, proxy)
	}
	listener := host.Listen(t, "tcp", forwardProxyIP+":"+port)
	running.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			running.Go(func() { serve(client) })
		}
	})
}
