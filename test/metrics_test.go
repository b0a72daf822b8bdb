//go:build linux

package test

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"smartvpn/test/lab"
)

const adminMetricsURL = "http://127.0.0.1:8080/metrics"

func (s *site) scrapeMetrics(t *testing.T) string {
	t.Helper()
	return s.hub.Run(t, "curl", "-fsS", adminMetricsURL)
}

func seriesValue(t *testing.T, scrape, series string) float64 {
	t.Helper()
	_, rest, found := strings.Cut(scrape, "\n"+series+" ")
	if !found {
		t.Fatalf("no %s in:\n%s", series, scrape)
	}
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	check(t, err)
	return value
}

func curlStatus(t *testing.T, host *lab.Host, args ...string) string {
	t.Helper()
	argv := append([]string{"curl", "-sk", "-m", "3", "-o", "/dev/null", "-w", "%{http_code}"}, args...)
	return host.Try(t, argv...).Stdout
}

func TestMetricsFollowTraffic(t *testing.T) {
	t.Parallel()
	lab.Need(t, "curl", "promtool")
	s := newSite(t, siteOptions{})
	for _, name := range []string{`a"b`, "Ноутбук"} {
		s.run(t, "client", "create", name)
	}
	d := s.join(t, quic, "--deny-to", vaultIP)
	before := s.scrapeMetrics(t)
	d.probe(s.printer, printerIP).wantEcho(t)
	d.probe(s.vault, vaultIP).wantBlocked(t)
	after := s.scrapeMetrics(t)
	for _, series := range []string{
		`hub_bytes_total{direction="from_client"}`, `hub_bytes_total{direction="to_client"}`,
		`hub_client_bytes_total{client="device1",direction="from_client"}`, `hub_dropped_packets_total{reason="denied"}`,
	} {
		if seriesValue(t, after, series) <= seriesValue(t, before, series) {
			t.Errorf("%s did not rise", series)
		}
	}
	for series, want := range map[string]float64{
		`hub_client_online{client="a\"b"}`: 0, `hub_client_online{client="Ноутбук"}`: 0, `hub_client_online{client="device1"}`: 1,
		`hub_clients{state="offline"}`: 2, `hub_sessions{transport="quic"}`: 1,
	} {
		if got := seriesValue(t, after, series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
	for _, series := range []string{`hub_handshakes_total{result="accepted",transport="quic"}`, `hub_certificate_expiry_timestamp_seconds{kind="self_signed"}`} {
		if seriesValue(t, after, series) == 0 {
			t.Errorf("%s is 0", series)
		}
	}
	s.hub.Run(t, "sh", "-c", "curl -fsS -o scrape "+adminMetricsURL+" && promtool check metrics <scrape")

	for _, c := range [][]string{
		{"200", "--unix-socket", s.dataDir + "/hub.sock", "http://hub/metrics"},
		{"200", "https://127.0.0.1:8443/health"},
		{"404", "https://127.0.0.1:8443/metrics"},
		{"200", "-H", "Host: localhost:8080", "http://127.0.0.1:8080/health"},
		{"403", "-H", "Host: rebound.example:8080", adminMetricsURL},
	} {
		if got := curlStatus(t, s.hub.Host, c[1:]...); got != c[0] {
			t.Errorf("curl %v: status %s, want %s", c[1:], got, c[0])
		}
	}
}

func TestClientsCannotReachTheAdminListener(t *testing.T) {
	t.Parallel()
	lab.Need(t, "curl")
	for _, gateway := range []string{"tun", "userspace"} {
		t.Run(gateway, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, siteOptions{flags: []string{"--gateway", gateway, "--admin-listen", "0.0.0.0:8080", "--log-format", "json"}})
			s.server.WaitFor(t, `"level":"WARN","msg":"the admin listener on`)
			d := s.join(t, quic)
			if got := curlStatus(t, s.printer.Host, "http://"+hubLAN+":8080/health"); got != "200" {
				t.Errorf("from the LAN: status %s", got)
			}
			for _, ip := range []string{hubVPN, hubLAN} {
				d.Run(t, "curl", "-fsk", "-m", "30", "https://"+ip+":8443/health")
				if got := curlStatus(t, d.Host, "http://"+ip+":8080/health"); got != "000" {
					t.Errorf("a client reached the admin listener at %s: status %s", ip, got)
				}
			}
			if seriesValue(t, s.scrapeMetrics(t), `hub_dropped_packets_total{reason="management"}`) == 0 {
				t.Error("no drop was counted")
			}
		})
	}
}

func TestTakenAdminAddress(t *testing.T) {
	t.Parallel()
	s := wireSite(t, siteOptions{})
	s.hub.Listen(t, "tcp", "127.0.0.1:8080")
	named := s.operator().Try(t, s.command("serve", "--admin-listen", "127.0.0.1:8080")...)
	if !strings.Contains(named.Stderr, "adminListenAddr: cannot listen") {
		t.Errorf("a named address that is taken: %+v", named)
	}
	s.serve(t)
	s.server.WaitFor(t, "serving without the admin listener")
}

func TestWGShowListsPeers(t *testing.T) {
	t.Parallel()
	lab.Need(t, "wg")
	s := newSite(t, siteOptions{})
	s.server.Signal(t, os.Kill) // leaves a stale socket
	s.server.Wait(t)
	s.serve(t)
	d := s.join(t, wgQuick)
	d.probe(s.printer, printerIP).wantEcho(t)
	key := strings.Fields(d.Run(t, "wg", "show", "all", "public-key"))[1]
	if refused := s.hub.Try(t, "wg", "set", "hub-51820", "peer", key, "remove"); !strings.Contains(refused.Stderr, "not permitted") {
		t.Errorf("wg set: %+v", refused)
	}
	dump := s.hub.Run(t, "wg", "show", "all", "dump")
	f := strings.Fields(dump)
	if len(f) != 14 || strings.Join(f[:8], " ") != "hub-51820 (none) (none) 51820 off hub-51820 "+key+" (none)" ||
		!strings.HasPrefix(f[8], inNet(homeNet, d.number)+":") || f[9] != d.ip+"/32,"+d.ip6+"/128" || f[10] == "0" || f[11] == "0" || f[12] == "0" {
		t.Errorf("the dump is:\n%s", dump)
	}
	if shown := s.hub.Run(t, "wg", "show"); !strings.Contains(shown, "peer: "+key) {
		t.Errorf("wg show prints:\n%s", shown)
	}
	if mode := s.hub.Run(t, "stat", "-c", "%a", "/var/run/wireguard/hub-51820.sock"); strings.TrimSpace(mode) != "600" {
		t.Errorf("the socket's mode is %s", mode)
	}
}
