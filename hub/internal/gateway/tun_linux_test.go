package gateway

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv6"

	"smartvpn/test/lab"
)

func TestNATAndWhoReachesClients(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	c := s.newClient("10.8.0.2/24", "fd08::2/64")
	serve(t, s.hub, 8443)
	serve(t, s.hub, 80)
	cfg := config("a")
	cfg.LANs, cfg.Management = prefixes("192.168.1.0/24", "fd01::/64"), netip.MustParseAddrPort("[::]:8443")
	g := s.startFor(c, cfg)
	s.reaches(c.Host, "192.168.2.2:80", "192.168.2.1")
	s.reaches(c.Host, "[fd02::2]:80", "fd02::1")
	s.reaches(c.Host, "10.8.0.1:80", "10.8.0.2")
	s.reaches(s.hub, "10.8.0.2:80", "10.8.0.1")
	s.reaches(s.lan, "10.8.0.2:80", "192.168.1.2")
	s.reaches(s.lan, "[fd08::2]:80", "fd01::2")
	s.reaches(s.lan, "192.168.1.1:8443", "192.168.1.2")
	s.blocked(s.wan, "10.8.0.2:80", "[fd08::2]:80")
	s.blocked(c.Host, "10.8.0.1:8443", "192.168.1.1:8443", "[fd08::1]:8443")
	s.stop(g)

	cfg = config("a")
	cfg.NAT, cfg.LANs = false, prefixes("0.0.0.0/0", "::/0")
	s.startFor(c, cfg)
	s.reaches(c.Host, "192.168.2.2:80", "10.8.0.2")
	s.reaches(s.wan, "10.8.0.2:80", "192.168.2.2")
	s.reaches(s.wan, "[fd08::2]:80", "fd02::2")
	s.reaches(c.Host, "192.168.1.1:8443", "10.8.0.2")
	s.reaches(c.Host, "[fd08::1]:8443", "fd08::2")
}

func TestNetworksBehindClients(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.hub.Run(t, "ip", "route", "add", "default", "via", "192.168.2.2")
	s.hub.Run(t, "ip", "route", "add", "172.20.0.0/16", "via", "192.168.1.2")
	c := s.newClient("172.16.0.2/24")
	g := s.startFor(c, config("a"))
	behind := netip.MustParsePrefix("172.16.0.0/24")
	must(t, errors.Join(g.AddRoute(behind), g.AddRoute(behind), g.CheckRoute(behind)))
	s.reaches(c.Host, "192.168.1.2:80", "192.168.1.1")
	s.reaches(s.hub, "172.16.0.2:80", "10.8.0.1")
	must(t, errors.Join(g.RemoveRoute(behind), g.RemoveRoute(behind)))
	s.blocked(s.hub, "172.16.0.2:80")

	for _, bad := range prefixes("192.168.1.0/24", "192.168.1.128/25", "192.168.0.0/16", "172.20.0.0/16", "fd01::/48", "127.0.0.0/24", "0.0.0.0/0") {
		if err := g.CheckRoute(bad); err == nil || !strings.Contains(err.Error(), bad.String()) || g.AddRoute(bad) == nil {
			t.Errorf("%s: %v", bad, err)
		}
	}
	check := s.restored()
	if err := s.hub.Do(func() error { _, err := StartTUN(config("b")); return err }); err == nil || !strings.Contains(err.Error(), "on hub0") {
		t.Errorf("a second hub on the same subnet: %v", err)
	}
	check()
}

func TestHostRoutesOnlyIfItDidBefore(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.hub.WriteFile(t, "/proc/sys/net/ipv4/conf/all/accept_redirects", "0")
	check := s.restored()
	g := s.start(config("a"))
	s.doesNotRoute()
	s.hub.Run(t, "nft", "flush", "ruleset")
	lab.Eventually(t, "the table's return", func() error { return contains(s.hub.Run(t, "nft", "list", "tables"), tablePrefix) })
	s.doesNotRoute()
	s.stop(g)
	check()

	s.hub.WriteFile(t, "/proc/sys/net/ipv4/conf/wan/forwarding", "1")
	s.hub.WriteFile(t, "/proc/sys/net/ipv4/conf/lan/forwarding", "1")
	check = s.restored()
	g = s.start(config("a"))
	s.reaches(s.wan, "192.168.1.2:80", "192.168.2.2")
	s.blocked(s.wan, "[fd01::2]:80")
	s.stop(g)
	check()

	s.hub.WriteFile(t, "/proc/sys/net/ipv4/ip_forward", "1")
	s.hub.WriteFile(t, "/proc/sys/net/ipv6/conf/all/forwarding", "1")
	check = s.restored()
	g = s.start(config("a"))
	s.routes()
	s.stop(g)
	check()
}

func TestStartAfterKill(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	check := s.restored()
	binary, err := os.Executable()
	must(t, err)
	victim := s.hub.WithEnv(victimVariable+"=a").Start(t, binary)
	victim.WaitFor(t, "started: <nil>")
	victim.Kill()
	lab.Eventually(t, "the TUN's end", func() error { return contains(s.hub.Try(t, "ip", "link", "show", "hub0").Stderr, "does not exist") })
	must(t, contains(s.hub.ReadFile(t, "/proc/sys/net/ipv4/ip_forward"), "1"))
	s.doesNotRoute()

	c := s.newClient("10.8.0.2/24")
	g := s.startFor(c, config("a"))
	s.reaches(c.Host, "192.168.1.2:80", "192.168.1.1")
	s.doesNotRoute()
	s.stop(g)
	check()
}

func TestTwoHubs(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	check := s.restored()
	a, b := s.newClient("10.8.0.2/24"), s.newClient("10.9.0.2/24", "fd09::2/64")
	first := s.startFor(a, config("a"))
	cfg := config("b")
	cfg.Addresses = prefixes("10.9.0.1/24", "fd09::1/64")
	second := s.startFor(b, cfg)
	s.reaches(a.Host, "192.168.1.2:80", "192.168.1.1")
	s.reaches(b.Host, "192.168.1.2:80", "192.168.1.1")
	s.blocked(a.Host, "10.9.0.2:80")
	s.stop(first)
	s.reaches(b.Host, "192.168.1.2:80", "192.168.1.1")
	s.reaches(b.Host, "[fd01::2]:80", "fd01::1")
	s.doesNotRoute()
	s.stop(second)
	check()
}

func TestNATFlowSurvivesRestart(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	c := s.newClient("10.8.0.2/24")
	g := s.startFor(c, config("a"))
	listener := s.wan.Listen(t, "tcp", "192.168.2.2:81")
	inside, err := s.dial(c.Host, "192.168.2.2:81", lab.Patience)
	must(t, err)
	defer inside.Close()
	outside, err := listener.Accept()
	must(t, err)
	defer outside.Close()
	s.stop(g)
	s.startFor(c, config("a"))
	// The server speaks first, which only the old NAT entry can let through.
	for _, ends := range [][2]net.Conn{{outside, inside}, {inside, outside}} {
		_, err = io.WriteString(ends[0], "x")
		must(t, errors.Join(err, ends[1].SetDeadline(time.Now().Add(15*time.Second))))
		_, err = ends[1].Read(make([]byte, 1))
		must(t, err)
	}
}

func TestRouterAdvertisementsStillCount(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.wan.AddAddr(t, "eth0", "fe80::a/64", "fe80::b/64")
	learn := func(router string) {
		var conn *ipv6.PacketConn
		var device *net.Interface
		must(t, s.wan.Do(func() (err error) { device, err = net.InterfaceByName("eth0"); return err }))
		conn = ipv6.NewPacketConn(s.wan.ListenPacket(t, "ip6:ipv6-icmp", "::"))
		advertisement := []byte{134, 0, 0, 0, 64, 0, 0x07, 0x08, 0, 0, 0, 0, 0, 0, 0, 0} // a router for 1,800 s
		lab.Eventually(t, "the route by "+router, func() error {
			from := &ipv6.ControlMessage{HopLimit: 255, Src: net.ParseIP(router), IfIndex: device.Index}
			_, err := conn.WriteTo(advertisement, from, &net.IPAddr{IP: net.IPv6linklocalallnodes})
			return errors.Join(err, contains(s.hub.Run(t, "ip", "-6", "route", "show", "default"), router))
		})
	}
	defaults := func() string { return s.hub.Run(t, "ip", "-6", "route", "show", "default") }
	learn("fe80::a")
	g := s.start(config("a"))
	must(t, contains(defaults(), "fe80::a"))
	learn("fe80::b")
	s.stop(g)
	must(t, contains(defaults(), "fe80::a"))

	s.hub.WriteFile(t, "/proc/sys/net/ipv6/conf/all/forwarding", "1")
	if left := defaults(); left != "" {
		t.Errorf("plain forwarding should cost the route: %s", left)
	}
}

func TestHostWithoutIPv6(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.hub.WriteFile(t, "/proc/sys/net/ipv6/conf/all/disable_ipv6", "1")
	check := s.restored()
	c := s.newClient("10.8.0.2/24")
	g := s.startFor(c, config("a"))
	must(t, g.AddRoute(netip.MustParsePrefix("fd77::/64")))
	s.reaches(c.Host, "192.168.1.2:80", "192.168.1.1")
	s.stop(g)
	check()
}

func contains(text, part string) error {
	if !strings.Contains(text, part) {
		return errors.New(part + " is not in: " + text)
	}
	return nil
}
