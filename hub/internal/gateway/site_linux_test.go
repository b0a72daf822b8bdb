package gateway

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"smartvpn/internal/hostnet"
	"smartvpn/internal/packet"
	"smartvpn/test/lab"
)

const victimVariable = "GATEWAY_TEST_VICTIM"

func TestMain(m *testing.M) {
	if dir := os.Getenv(victimVariable); dir != "" {
		// This process is a hub that waits for kill -9.
		_, err := StartTUN(config(dir))
		fmt.Println("started:", err)
		time.Sleep(time.Hour)
	}
	goleak.VerifyTestMain(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func config(dir string) Config {
	return Config{
		Addresses: prefixes("10.8.0.1/24", "fd08::1/64"), MTU: 1420, NAT: true,
		StateDir: dir, Deliver: func([]packet.Packet) {},
	}
}

// site is a hub between two networks, whose hosts use it as their router.
type site struct {
	*testing.T
	hub, lan, wan *lab.Host
}

func newSite(t *testing.T) site {
	s := site{t, lab.NewHost(t, "hub"), lab.NewHost(t, "lan"), lab.NewHost(t, "wan")}
	for i, h := range []*lab.Host{s.lan, s.wan} {
		v4, v6 := fmt.Sprintf("192.168.%d.", i+1), fmt.Sprintf("fd0%d::", i+1)
		lab.Link(t, s.hub, h.Name, h, "eth0")
		s.hub.AddAddr(t, h.Name, v4+"1/24", v6+"1/64")
		h.AddAddr(t, "eth0", v4+"2/24", v6+"2/64")
		h.Run(t, "ip", "route", "add", "default", "via", v4+"1")
		h.Run(t, "ip", "route", "add", "default", "via", v6+"1")
		serve(t, h, 80)
	}
	return s
}

func (s site) start(cfg Config) (g Gateway) {
	s.Helper()
	must(s.T, s.hub.Do(func() (err error) { g, err = StartTUN(cfg); return err }))
	s.Cleanup(func() { s.stop(g) })
	return g
}

func (s site) stop(g Gateway) { s.Helper(); must(s.T, s.hub.Do(g.Close)) }

// client is a host whose TUN is wired to a gateway, with no router between.
type client struct {
	*lab.Host
	tun     *hostnet.TUN
	mu      sync.Mutex
	gateway Gateway
}

func (s site) newClient(addresses ...string) *client {
	c := &client{Host: lab.NewHost(s, "client")}
	must(s.T, c.Do(func() (err error) { c.tun, err = hostnet.OpenTUN(1420); return err }))
	must(s.T, c.tun.SetAddresses(prefixes(addresses...)))
	for _, everything := range prefixes("0.0.0.0/0", "::/0") {
		must(s.T, c.tun.AddRoute(everything))
	}
	var pump sync.WaitGroup
	pump.Go(func() {
		for batch, err := c.tun.Read(); err == nil; batch, err = c.tun.Read() {
			c.mu.Lock()
			if c.gateway != nil {
				c.gateway.Send(batch)
			}
			c.mu.Unlock()
		}
	})
	s.Cleanup(func() { _ = c.tun.Close(); pump.Wait() })
	serve(s.T, c.Host, 80)
	return c
}

func (s site) startFor(c *client, cfg Config) Gateway {
	cfg.Deliver = func(batch []packet.Packet) { _ = c.tun.Write(batch) }
	g := s.start(cfg)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gateway = g
	return g
}

// serve tells each caller the address that it seems to have.
func serve(t *testing.T, h *lab.Host, port int) {
	for _, network := range []string{"tcp4", "tcp6"} {
		listener := h.Listen(t, network, fmt.Sprint(":", port))
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_, _ = io.WriteString(conn, conn.RemoteAddr().(*net.TCPAddr).IP.String())
				_ = conn.Close()
			}
		}()
	}
}

func (s site) dial(from *lab.Host, to string, patience time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.Context(), patience)
	defer cancel()
	return from.DialContext(ctx, "tcp", to)
}

func (s site) reaches(from *lab.Host, to, as string) {
	s.Helper()
	conn, err := s.dial(from, to, 15*time.Second)
	must(s.T, err)
	defer conn.Close()
	must(s.T, conn.SetDeadline(time.Now().Add(lab.Patience)))
	if seen, err := io.ReadAll(conn); err != nil || string(seen) != as {
		s.Errorf("%s saw %s as %q, want %s (%v)", to, from.Name, seen, as, err)
	}
}

func (s site) blocked(from *lab.Host, targets ...string) {
	s.Helper()
	for _, to := range targets {
		if conn, err := s.dial(from, to, 400*time.Millisecond); err == nil {
			_ = conn.Close()
			s.Errorf("%s reached %s", from.Name, to)
		}
	}
}

func (s site) routes() {
	s.Helper()
	s.reaches(s.wan, "192.168.1.2:80", "192.168.2.2")
	s.reaches(s.wan, "[fd01::2]:80", "fd02::2")
}

func (s site) doesNotRoute() { s.Helper(); s.blocked(s.wan, "192.168.1.2:80", "[fd01::2]:80") }

// restored returns a check that the hub's host is again as it is now.
func (s site) restored() func() {
	state := func() string {
		return s.hub.Run(s, "sh", "-ec", `nft list ruleset; ip route; cd /proc/sys/net
			grep . ipv4/ip_forward ipv?/conf/*/*forwarding ipv?/conf/*/accept_r*`)
	}
	before := state()
	return func() {
		s.Helper()
		if after := state(); after != before {
			s.Errorf("before:\n%s\nafter:\n%s", before, after)
		}
	}
}
