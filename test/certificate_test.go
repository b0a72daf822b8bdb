//go:build linux

package test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	quicgo "github.com/quic-go/quic-go"

	"smartvpn/test/lab"
)

const (
	certifiedName = "vpn.example.test"
	pebbleIP      = "192.0.2.254"
)

// writeCertificate makes NAME.crt and NAME.key in dir, and returns their path without extension.
func writeCertificate(t *testing.T, dir, name string) string {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template := &x509.Certificate{
		DNSNames: []string{certifiedName}, IPAddresses: []net.IP{net.ParseIP(pebbleIP)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
	}
	template.Subject.CommonName = name
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)
	path := filepath.Join(dir, name)
	check(t, os.WriteFile(path+".crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	check(t, os.WriteFile(path+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	return path
}

// pebble is a real ACME authority on the site's internet, which finds every name at the hub.
type pebble struct {
	site *site
	pair string
}

func newPebble(t *testing.T, s *site) pebble {
	t.Helper()
	lab.Need(t, "pebble", "pebble-challtestsrv")
	p := pebble{s, writeCertificate(t, s.internet.Dir, "pebble")}
	s.hub.Host = s.hub.WithEnv("SSL_CERT_FILE=" + p.pair + ".crt")
	return p
}

func (pebble) flags() []string {
	return []string{"--acme", "--acme-email=ops@example.test", "--acme-directory=https://" + pebbleIP + ":14000/dir"}
}

func (p pebble) start(t *testing.T, life time.Duration) *lab.Process {
	t.Helper()
	host := p.site.internet
	host.Start(t, "pebble-challtestsrv", "-dns01", "127.0.0.1:8053", "-management", "127.0.0.1:8055",
		"-http01", "", "-https01", "", "-tlsalpn01", "", "-defaultIPv4", hubOuter, "-defaultIPv6", "")
	host.WriteFile(t, "pebble.json", fmt.Sprintf(`{"pebble": {"listenAddress": "%s:14000", "certificate": %q, "privateKey": %q,
		"httpPort": 80, "tlsPort": 443, "certificateValidityPeriod": %d}}`, pebbleIP, p.pair+".crt", p.pair+".key", int(life.Seconds())))
	awaitPort := func(address string) {
		lab.Eventually(t, address, func() error {
			conn, err := host.DialContext(t.Context(), "tcp", address)
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}
	awaitPort("127.0.0.1:8053")
	process := host.WithEnv("PEBBLE_VA_NOSLEEP=1", "PEBBLE_AUTHZREUSE=0").Start(t, "pebble", "-config", "pebble.json", "-dnsserver", "127.0.0.1:8053")
	awaitPort(pebbleIP + ":14000")
	return process
}

// shownCertificate returns what a caller without a pin is shown over TCP.
func shownCertificate(t *testing.T, s *site, port, name string) *x509.Certificate {
	t.Helper()
	tcp, err := s.internet.DialContext(t.Context(), "tcp", net.JoinHostPort(hubOuter, port))
	check(t, err)
	defer tcp.Close()
	conn := tls.Client(tcp, &tls.Config{ServerName: name, InsecureSkipVerify: true})
	check(t, conn.HandshakeContext(t.Context()))
	return conn.ConnectionState().PeerCertificates[0]
}

func shownOnQUIC(t *testing.T, s *site, port, name string) *x509.Certificate {
	t.Helper()
	to, err := net.ResolveUDPAddr("udp", net.JoinHostPort(hubOuter, port))
	check(t, err)
	endpoint := &quicgo.Transport{Conn: s.internet.ListenPacket(t, "udp4", ":0")}
	defer endpoint.Close()
	conn, err := endpoint.Dial(t.Context(), to, &tls.Config{ServerName: name, InsecureSkipVerify: true, NextProtos: []string{"smartvpn.1"}},
		&quicgo.Config{HandshakeIdleTimeout: lab.Patience})
	check(t, err)
	defer func() { _ = conn.CloseWithError(0, "") }()
	return conn.ConnectionState().TLS.PeerCertificates[0]
}

func wantIssuer(t *testing.T, cert *x509.Certificate, issuer string) {
	t.Helper()
	if !strings.HasPrefix(cert.Issuer.CommonName, issuer) {
		t.Fatalf("the certificate is from %q, want %q", cert.Issuer.CommonName, issuer)
	}
}

// nativeDevices registers one device for each native transport.
func nativeDevices(t *testing.T, s *site) (devices []*device) {
	t.Helper()
	for _, via := range []transport{webSocket, quic} {
		d := s.newDevice(t, via)
		d.WriteFile(t, "/etc/hosts", hubOuter+" "+certifiedName+"\n")
		d.register(t, splitTunnel)
		devices = append(devices, d)
	}
	return devices
}

func wantConnecting(t *testing.T, devices []*device) {
	t.Helper()
	for _, d := range devices {
		d.connect(t)
		d.awaitOnline(t)
		d.probe(d.site.printer, printerIP).wantEcho(t)
	}
}

func TestACMEIssuesAndOlderConfigsStillConnect(t *testing.T) {
	t.Parallel()
	for port, validation := range map[string]string{"443": "tls-alpn-01", "8443": "http-01"} {
		t.Run(validation, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, siteOptions{flags: []string{"--endpoint", certifiedName, "--listen", ":" + port}})
			devices := nativeDevices(t, s)
			s.server.Stop(t)

			authority := newPebble(t, s)
			ca := authority.start(t, 90*24*time.Hour)
			s.flags = authority.flags()
			s.serve(t)
			s.server.WaitFor(t, "obtained a certificate")
			if overHTTP := strings.Contains(ca.Output(), "validate w/ HTTP"); overHTTP != (validation == "http-01") {
				t.Errorf("not validated by %s:\n%s", validation, ca.Output())
			}
			issued := shownCertificate(t, s, port, certifiedName)
			wantIssuer(t, issued, "Pebble")
			wantIssuer(t, shownOnQUIC(t, s, port, certifiedName), "Pebble")
			wantIssuer(t, shownCertificate(t, s, port, ""), "hub")
			wantIssuer(t, shownCertificate(t, s, port, "other.example.test"), "hub")
			s.server.Stop(t)
			if found := s.hub.Try(t, "grep", "-rlE", "BEGIN (CERTIFICATE|PRIVATE KEY)", s.dataDir); found.Code != 1 {
				t.Errorf("keys or certificates lie in the clear: %+v", found)
			}

			s.flags = nil
			s.serve(t)
			wantConnecting(t, devices)
			if !shownCertificate(t, s, port, certifiedName).Equal(issued) {
				t.Error("the restart changed the certificate")
			}
			if orders := strings.Count(ca.Output(), "Added order"); orders != 1 {
				t.Errorf("%d orders, want 1", orders)
			}
		})
	}
}

func TestACMEOutlastsAnAbsentAuthorityAndRenews(t *testing.T) {
	t.Parallel()
	s := wireSite(t, siteOptions{})
	authority := newPebble(t, s)
	s.flags = append(authority.flags(), "--endpoint", certifiedName)
	s.serve(t)
	s.server.WaitFor(t, "connection refused")
	wantIssuer(t, shownCertificate(t, s, "8443", certifiedName), "hub")

	authority.start(t, 15*time.Second)
	s.server.WaitFor(t, "obtained a certificate")
	first := shownCertificate(t, s, "8443", certifiedName)
	lab.Eventually(t, "a renewal", func() error {
		if now := shownCertificate(t, s, "8443", certifiedName); !now.NotAfter.After(first.NotAfter) {
			return fmt.Errorf("still valid until %v", now.NotAfter)
		}
		return nil
	})
	wantIssuer(t, shownCertificate(t, s, "8443", certifiedName), "Pebble")
}

func TestACMESaysWhyNoChallengeCanWork(t *testing.T) {
	t.Parallel()
	s := wireSite(t, siteOptions{})
	authority := newPebble(t, s)
	ca := authority.start(t, time.Hour)
	s.hub.Listen(t, "tcp", ":80")
	s.flags = append(authority.flags(), "--endpoint", certifiedName)
	s.serve(t)
	s.server.WaitFor(t, "free port 80")
	s.server.WaitFor(t, "port 443 of "+certifiedName+" must lead to this hub")
	s.server.WaitFor(t, "Failed to connect to "+hubOuter+":443")
	for range 5 {
		wantIssuer(t, shownCertificate(t, s, "8443", certifiedName), "hub")
	}
	if orders := strings.Count(ca.Output(), "Added order"); orders != 1 {
		t.Errorf("%d orders, want 1", orders)
	}
}

func TestCertificateFilesReloadUnderATransfer(t *testing.T) {
	t.Parallel()
	s := wireSite(t, siteOptions{})
	first, second := writeCertificate(t, s.hub.Dir, "first"), writeCertificate(t, s.hub.Dir, "second")
	live := filepath.Join(s.hub.Dir, "live")
	link := func(pair, extension string) {
		check(t, os.Symlink(pair+extension, live))
		check(t, os.Rename(live, live+extension))
	}
	link(first, ".crt")
	link(first, ".key")
	s.flags = []string{"--tls-cert", live + ".crt", "--tls-key", live + ".key"}
	s.serve(t)
	devices := nativeDevices(t, s)
	wantConnecting(t, devices)
	flow := devices[0].dial(t, devices[0].site.printer, printerIP).startStream(t)
	other := devices[1].dial(t, devices[1].site.printer, printerIP).startStream(t)
	before := devices[0].client.Output() + devices[1].client.Output()

	link(second, ".crt")
	s.server.WaitFor(t, "does not match")
	wantIssuer(t, shownCertificate(t, s, "8443", ""), "first")
	link(second, ".key")
	s.server.WaitFor(t, "reloaded the certificate")
	if shown := shownCertificate(t, s, "8443", ""); !bytes.Equal(shown.Raw, shownOnQUIC(t, s, "8443", certifiedName).Raw) {
		t.Error("TCP and QUIC show different certificates")
	} else {
		wantIssuer(t, shown, "second")
	}
	flow.wantFlowing(t)
	other.wantFlowing(t)
	if after := devices[0].client.Output() + devices[1].client.Output(); after != before {
		t.Errorf("the clients noticed the reload:\n%s", after)
	}

	for _, d := range devices {
		d.disconnect(t)
	}
	wantConnecting(t, devices)
}
