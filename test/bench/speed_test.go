//go:build linux

package bench

import (
	"flag"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"testing"
	"time"

	"smartvpn/test/lab"
)

var (
	rounds       = flag.Int("rounds", 3, "how often each figure is measured")
	seconds      = flag.Int("seconds", 1, "the length of each transfer")
	onlyTunnels  = flag.String("tunnels", "", "a regular expression that selects tunnels")
	onlyMeasures = flag.String("measures", "", "a regular expression that selects measures")
)

// contender is one row of the table.
type contender struct {
	name  string
	setUp func(*tunnel)
	*tunnel
	samples map[string][]float64
}

func contenders(b *testing.B) []*contender {
	lab.Need(b, "iperf3", "wg", "ping", "openvpn", "openssl")
	wireGuardGo := buildWireGuardGo(b)
	ours := func(setup hubSetup) func(*tunnel) { return func(t *tunnel) { t.hub(b, setup) } }
	plain := []string{"HUB_NO_OFFLOAD=1"}
	all := []*contender{
		{name: "wireguard-go", setUp: func(t *tunnel) { t.wireGuardGo(b, wireGuardGo) }},
		{name: "WebSocket, TLS", setUp: ours(hubSetup{transport: "websocket"})},
		{name: "WebSocket, TLS, 1,000 rules", setUp: ours(hubSetup{transport: "websocket", create: allPolicy()})},
		{name: "WebSocket, no TLS", setUp: ours(hubSetup{transport: "websocket", serve: []string{"--no-tls"}})},
		{name: "QUIC", setUp: ours(hubSetup{transport: "quic"})},
		{name: "wireguard-go to hub, 1,000 rules", setUp: ours(hubSetup{wireGuardGo: wireGuardGo, create: allPolicy()})},
		{name: "WebSocket, TLS, no offloads", setUp: ours(hubSetup{transport: "websocket", env: plain})},
		{name: "WebSocket, TLS, userspace gateway", setUp: ours(hubSetup{transport: "websocket", serve: []string{"--gateway", "userspace"}})},
		{name: "OpenVPN over TCP", setUp: func(t *tunnel) { t.openVPN(b) }},
	}
	if _, err := exec.LookPath("nebula"); err == nil {
		all = append(all, &contender{name: "Nebula, AES", setUp: func(t *tunnel) { t.nebula(b) }})
	}
	selected := regexp.MustCompile(*onlyTunnels)
	return slices.DeleteFunc(all, func(c *contender) bool { return !selected.MatchString(c.name) })
}

// measure is one column of the table.
type measure struct {
	name, format string
	// take reports false where the measure does not apply.
	take func(*testing.B, *tunnel) (float64, bool)
}

func measures() []measure {
	stream := func(args ...string) func(*testing.B, *tunnel) (float64, bool) {
		return func(b *testing.B, t *tunnel) (float64, bool) { return t.iperf(b, args...).gigabits(), true }
	}
	all := []measure{
		{"Up, Gbit/s", "%.2f", stream()},
		{"Down, Gbit/s", "%.2f", stream("--reverse")},
		{"8 streams, Gbit/s", "%.2f", stream("--parallel", "8")},
		{"Client to client, Gbit/s", "%.2f", func(b *testing.B, t *tunnel) (float64, bool) {
			if t.direct {
				return 0, false
			}
			return startIperf(b, t.a, t.b, innerB)().gigabits(), true
		}},
		{"64-byte UDP, 1,000/s", "%.0f", func(b *testing.B, t *tunnel) (float64, bool) {
			got := t.iperf(b, "--udp", "--length", "64", "--bitrate", "0")
			return got.Bytes / 64 / got.Seconds / 1000, true
		}},
		{"Idle ping, ms", "%.3f", func(b *testing.B, t *tunnel) (float64, bool) { return ping(b, t.a, t.target), true }},
		{"Loaded ping, ms", "%.1f", func(b *testing.B, t *tunnel) (float64, bool) {
			defer startIperf(b, t.a, t.server, t.target, "--time", "2")()
			time.Sleep(300 * time.Millisecond)
			return ping(b, t.a, t.target), true
		}},
		{"CPU, s/GB", "%.2f", func(b *testing.B, t *tunnel) (float64, bool) {
			before := cpuSeconds(b, t.processes...)
			got := t.iperf(b)
			return (cpuSeconds(b, t.processes...) - before) / (got.Bytes / 1e9), true
		}},
	}
	selected := regexp.MustCompile(*onlyMeasures)
	return slices.DeleteFunc(all, func(m measure) bool { return !selected.MatchString(m.name) })
}

// BenchmarkSpeed sets every tunnel up, then has them take turns at each
// measure, so that the machine's drift hits all alike.
func BenchmarkSpeed(b *testing.B) {
	all, columns := contenders(b), measures()
	for _, c := range all {
		c.tunnel, c.samples = newTunnel(b), map[string][]float64{}
		c.setUp(c.tunnel)
		succeeds(b, c.a, "ping", "-c", "1", "-W", "1", c.target)
		if !c.direct {
			succeeds(b, c.b, "ping", "-c", "1", "-W", "1", innerA)
		}
	}
	for range *rounds {
		for _, m := range columns {
			for _, c := range all {
				if value, ok := m.take(b, c.tunnel); ok {
					c.samples[m.name] = append(c.samples[m.name], value)
				}
			}
		}
	}

	rows := [][]string{{"Tunnel"}}
	for _, m := range columns {
		rows[0] = append(rows[0], m.name)
	}
	for _, c := range all {
		row := []string{c.name}
		for _, m := range columns {
			row = append(row, c.cell(m, all[0]))
		}
		rows = append(rows, row)
	}
	printHardware(b)
	fmt.Printf("Medians of %d rounds of %d s, with their ratio to the first row.\n", *rounds, *seconds)
	printTable(rows)
}

func (c *contender) cell(m measure, baseline *contender) string {
	if len(c.samples[m.name]) == 0 {
		return "n/a"
	}
	value := median(c.samples[m.name])
	text := fmt.Sprintf(m.format, value)
	if c != baseline && len(baseline.samples[m.name]) > 0 {
		text += fmt.Sprintf(" (%.2f×)", value/median(baseline.samples[m.name]))
	}
	return text
}

// BenchmarkShaping measures what TCP gets of a rate limit, and what a full
// uplink costs another client's ping.
func BenchmarkShaping(b *testing.B) {
	lab.Need(b, "iperf3", "wg", "ping")
	const limitGigabits = 0.020
	rows := [][]string{{"Transport", "Up, of 20 Mbit/s", "Down, of 20 Mbit/s", "Idle ping, ms", "Ping while another fills a 100 Mbit/s uplink, ms"}}
	for _, setup := range []hubSetup{{transport: "websocket"}, {transport: "quic"}, {transport: "wireguard", wireGuardGo: buildWireGuardGo(b)}} {
		row := []string{setup.transport}
		limited, shared := newTunnel(b), newTunnel(b)
		setup.create = []string{"--rate", "20mbit"}
		limited.hub(b, setup)
		setup.create, setup.serve = nil, []string{"--uplink", "100mbit"}
		shared.hub(b, setup)
		for _, host := range []*lab.Host{limited.a, shared.a, shared.b} {
			succeeds(b, host, "ping", "-c", "1", "-W", "1", innerServer)
		}

		for _, args := range [][]string{{"--time", "5"}, {"--time", "5", "--reverse"}} {
			row = append(row, fmt.Sprintf("%.1f%%", 100*limited.iperf(b, args...).gigabits()/limitGigabits))
		}
		idle := ping(b, shared.b, innerServer)
		wait := startIperf(b, shared.a, shared.server, innerServer, "--reverse", "--parallel", "4", "--time", "2")
		time.Sleep(300 * time.Millisecond)
		loaded := ping(b, shared.b, innerServer)
		wait()
		rows = append(rows, append(row, fmt.Sprintf("%.2f", idle), fmt.Sprintf("%.2f", loaded)))
	}
	printTable(rows)
}
