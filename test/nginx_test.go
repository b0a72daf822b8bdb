//go:build linux

package test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"smartvpn/test/lab"
)

const (
	proxyReadTimeout = 5 * time.Second
	forgedAddress    = abroadNet + ".99"
)

// proxiedSite is a hub set up as docs/proxies.md says.
type proxiedSite struct {
	*site
	certificate string
}

// proxyRecipe returns the page's last code block in a language, with each old
// text of the pairs replaced by the new.
func proxyRecipe(t *testing.T, language string, pairs ...string) string {
	t.Helper()
	blocks := strings.Split(string(readFile(t, "..", "docs", "proxies.md")), "```"+language+"\n")
	recipe, _, _ := strings.Cut(blocks[len(blocks)-1], "```")
	for pair := range slices.Chunk(pairs, 2) {
		if !strings.Contains(recipe, pair[0]) {
			t.Fatalf("the %s recipe has no %q", language, pair[0])
		}
		recipe = strings.ReplaceAll(recipe, pair[0], pair[1])
	}
	return recipe
}

func newProxiedSite(t *testing.T, config string, edits ...string) proxiedSite {
	t.Helper()
	flags := strings.Fields(proxyRecipe(t, "sh", append(edits, "hub serve", "", "\\\n", "")...))
	s := proxiedSite{site: newSite(t, siteOptions{flags: flags, config: config})}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template := &x509.Certificate{DNSNames: []string{"example.com"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)
	s.certificate = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	s.hub.WriteFile(t, "/etc/ssl/example.com/fullchain.pem", s.certificate)
	s.hub.WriteFile(t, "/etc/ssl/example.com/privkey.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})))
	return s
}

// startNginx runs one process that needs no other user and writes only to the host's folder.
func startNginx(t *testing.T, host *lab.Host, address, server string) *lab.Process {
	t.Helper()
	lab.Need(t, "nginx")
	host.WriteFile(t, "nginx.conf", `daemon off; master_process off; user root; pid nginx.pid; events {}
		http { access_log off; client_body_temp_path tmp; proxy_temp_path tmp;
		fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;`+server+"}")
	nginx := host.Start(t, "nginx", "-e", "stderr", "-p", host.Dir, "-c", "nginx.conf")
	awaitProxyPort(t, host, address)
	return nginx
}

func (s proxiedSite) startNginx(t *testing.T, edits ...string) *lab.Process {
	t.Helper()
	return startNginx(t, s.hub.Host, hubOuter+":443", proxyRecipe(t, "nginx", edits...))
}

// visit starts a device's client, which finds example.com at the given address.
func (s proxiedSite) visit(t *testing.T, d *device, address string, flags ...string) *device {
	t.Helper()
	d.WriteFile(t, "/etc/hosts", address+" example.com\n")
	d.WriteFile(t, "roots.pem", s.certificate)
	d.register(t, append(flags, splitTunnel)...)
	d.client = d.WithEnv("SSL_CERT_FILE="+filepath.Join(d.Dir, "roots.pem")).Start(t, s.binary, "connect", d.file(".json"))
	return d
}

// wantJudgedByItsOwnAddress takes a device that only forgedAddress would let in.
func (s proxiedSite) wantJudgedByItsOwnAddress(t *testing.T, d *device, proxy string) {
	t.Helper()
	s.visit(t, d, proxy, "--allow-from", forgedAddress+",127.0.0.1")
	d.wantRefused(t, "not allowed to connect from this address")
	d.client.Wait(t)
	d.manage(t, "update", "--allow-from", inNet(homeNet, d.number))
	d.client = d.WithEnv("SSL_CERT_FILE=roots.pem").Start(t, s.binary, "connect", d.file(".json"))
	d.awaitOnline(t)
	d.wantSeenAt(t, inNet(homeNet, d.number))
	d.dial(t, s.printer, printerIP).wantTransfer(t, 1<<20)
}

// newForger returns a device whose own nginx, on loopback, claims forgedAddress to upstream.
func (s proxiedSite) newForger(t *testing.T, upstream string) *device {
	t.Helper()
	d := s.newDevice(t, webSocket)
	for _, file := range []string{"/etc/ssl/example.com/fullchain.pem", "/etc/ssl/example.com/privkey.pem"} {
		d.WriteFile(t, file, s.hub.ReadFile(t, file))
	}
	startNginx(t, d.Host, "127.0.0.1:443", proxyRecipe(t, "nginx",
		"http://127.0.0.1:8443", upstream, "$proxy_add_x_forwarded_for", forgedAddress, "$remote_addr", forgedAddress))
	return d
}

func TestNginxForwardsTheRealAddress(t *testing.T) {
	t.Parallel()
	s := newProxiedSite(t, "", "127.0.0.1:8443", ":8443", "127.0.0.1", "127.0.0.1,"+cafeNet+".0/24")
	s.startNginx(t)
	t.Run("the same claim counts from a trusted sender", func(t *testing.T) {
		t.Parallel()
		d := s.newForger(t, "https://"+hubOuter)
		d.moveTo(t, cafeNet)
		s.visit(t, d, "127.0.0.1", "--allow-from", forgedAddress).wantSeenAt(t, forgedAddress)
	})
	t.Run("honest", func(t *testing.T) {
		t.Parallel()
		s.wantJudgedByItsOwnAddress(t, s.newDevice(t, webSocket), hubOuter)
	})
	for name, upstream := range map[string]string{"forged through nginx": "https://" + hubOuter, "forged directly": "http://" + hubOuter + ":8443"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s.wantJudgedByItsOwnAddress(t, s.newForger(t, upstream), "127.0.0.1")
		})
	}
}

func TestNginxMistakesExplainThemselves(t *testing.T) {
	t.Parallel()
	s := newProxiedSite(t, "")
	d := s.visit(t, s.newDevice(t, webSocket), hubOuter)
	for complaint, edits := range map[string][]string{
		"a proxy stripped the WebSocket upgrade":   {"$http_upgrade", `""`},
		"a reverse proxy could not reach the hub":  {":8443", ":8444"},
		"check the proxy's X-Forwarded-For header": {"$proxy_add_x_forwarded_for", `""`, "$remote_addr", `""`},
	} {
		nginx := s.startNginx(t, edits...)
		d.wantRefused(t, complaint)
		nginx.Kill()
	}
	s.server.WaitFor(t, "it sent no X-Forwarded-For header")
	s.startNginx(t, ":8443", ":8443/") // and the prefix may be stripped
	d.probe(s.printer, printerIP).wantEcho(t)
}

func TestIdleTunnelOutlivesNginxTimeout(t *testing.T) {
	t.Parallel()
	for keepalive, survives := range map[int]bool{1: true, 25: false} {
		t.Run(fmt.Sprintf("keepalive %ds", keepalive), func(t *testing.T) {
			t.Parallel()
			s := newProxiedSite(t, fmt.Sprintf("keepaliveIntervalSecs: %d\n", keepalive))
			s.startNginx(t, "60s", proxyReadTimeout.String())
			d := s.visit(t, s.newDevice(t, webSocket), hubOuter)
			d.awaitOnline(t)
			if !survives {
				d.client.WaitFor(t, "econnecting")
				return
			}
			time.Sleep(2 * proxyReadTimeout)
			d.probe(s.printer, printerIP).wantEcho(t)
			if output := d.client.Output(); strings.Contains(output, "econnecting") {
				t.Errorf("the session did not last:\n%s", output)
			}
		})
	}
}

func TestCaddyRecipe(t *testing.T) {
	t.Parallel()
	lab.Need(t, "caddy")
	s := newProxiedSite(t, "")
	s.hub.WriteFile(t, "Caddyfile", proxyRecipe(t, "caddyfile"))
	s.hub.WithEnv("HOME="+s.hub.Dir).Start(t, "caddy", "run")
	awaitProxyPort(t, s.hub.Host, hubOuter+":443")
	s.wantJudgedByItsOwnAddress(t, s.newDevice(t, webSocket), hubOuter)
}
