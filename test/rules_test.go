//go:build linux

package test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
)

func TestRules(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	for name, run := range map[string]func(*testing.T, *site, transport){
		"deny beats allow": denyBeatsAllow,
		"ports":            portRules,
		"tags":             tagRules,
		"replies":          onlyRepliesPassAnAllowList,
		"forged source":    forgedSource,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachTransport(t, func(t *testing.T, via transport) { run(t, s, via) })
		})
	}
}

func denyBeatsAllow(t *testing.T, s *site, via transport) {
	// The allow rules name the vault exactly; the deny rules are wider, and win.
	d := s.join(t, via,
		"--allow-to", strings.Join([]string{printerIP, printerIP6, vaultIP, vaultIP6}, ","),
		"--deny-to", "10.0.5.8/29,fd00:5::8/125")
	d.probe(s.printer, printerIP).wantEcho(t)
	d.probe(s.printer, printerIP6).wantEcho(t)
	d.wantDropped(t, "denied", d.probe(s.vault, vaultIP))
	d.wantDropped(t, "denied", d.probe(s.vault, vaultIP6))

	d.manage(t, "update", "--deny-to", "")
	d.probe(s.vault, vaultIP).wantEcho(t)
	d.probe(s.vault, vaultIP6).wantEcho(t)
}

func portRules(t *testing.T, s *site, via transport) {
	// The far end is a client, so that no kernel on the way joins the fragments.
	// The rules name its IPv4 address alone, which covers its IPv6 address too.
	peer := s.join(t, via.other())
	d := s.join(t, via, "--allow-to", fmt.Sprintf("%[1]s:%[2]d/udp,%[1]s:%[3]d/tcp", peer.ip, echoPort, otherEchoPort))
	var refused []probe
	for _, ip := range []string{peer.ip, peer.ip6} {
		open := d.probe(peer.machine, ip)
		open.wantEcho(t)
		open.sized(fragmentedSize).wantEcho(t)
		d.dialPort(t, peer.machine, ip, fmt.Sprint(otherEchoPort)).wantTransfer(t, smallTransfer)
		d.wantNoConnection(t, peer.machine, ip, echoPort)

		closed := open.onPort(otherEchoPort)
		d.wantDropped(t, "not-allowed", closed)
		peer.wantNoFragment(t, closed.sized(fragmentedSize))
		refused = append(refused, closed, closed.sized(fragmentedSize))
	}

	d.manage(t, "update", "--allow-to", "", "--deny-to", fmt.Sprintf("%s:%d/udp", peer.ip, echoPort))
	for _, p := range refused {
		p.wantEcho(t)
	}
	for _, ip := range []string{peer.ip, peer.ip6} {
		d.dialPort(t, peer.machine, ip, fmt.Sprint(echoPort))
		peer.wantNoFragment(t, d.probe(peer.machine, ip).sized(fragmentedSize))
	}
}

// wantNoFragment shows that not even a part of a fragmented probe arrives.
func (d *device) wantNoFragment(t *testing.T, p probe) {
	t.Helper()
	fragments := func() string { return d.Run(t, "nstat", "-asz", "IpReasmReqds", "Ip6ReasmReqds") }
	before := fragments()
	p.wantBlocked(t)
	if after := fragments(); after != before {
		t.Errorf("fragments of %v arrived:\n%s%s", p, before, after)
	}
}

func (m *machine) wantNoConnection(t *testing.T, to *machine, ip string, port int) {
	t.Helper()
	listener := to.Listen(t, "tcp", net.JoinHostPort(ip, fmt.Sprint(port)))
	defer listener.Close()
	ctx, cancel := context.WithTimeout(t.Context(), quietTime)
	defer cancel()
	if conn, err := m.DialContext(ctx, "tcp", listener.Addr().String()); err == nil {
		conn.Close()
		t.Fatalf("%s connected to %v", m.Name, listener.Addr())
	}
}

func tagRules(t *testing.T, s *site, via transport) {
	tag := "servers-" + string(via)
	peer := s.join(t, via.other())
	d := s.join(t, via, "--allow-to", "tag:"+tag)
	probes := []probe{d.probe(peer.machine, peer.ip), d.probe(peer.machine, peer.ip6)}
	wantAllDropped := func(reason string) {
		t.Helper()
		for _, p := range probes {
			d.wantDropped(t, reason, p)
			peer.wantNoFragment(t, p.sized(fragmentedSize))
		}
	}
	wantAllDropped("not-allowed") // nobody has the tag yet

	peer.manage(t, "update", "--tag", tag)
	for _, p := range probes {
		p.wantEcho(t)
		p.sized(fragmentedSize).wantEcho(t)
	}

	d.manage(t, "update", "--allow-to", "", "--deny-to", "tag:"+tag)
	wantAllDropped("denied")
}

func onlyRepliesPassAnAllowList(t *testing.T, s *site, via transport) {
	server, visitor := s.join(t, via, "--allow-to", "none"), s.join(t, via.other())
	for _, ips := range [][2]string{{server.ip, visitor.ip}, {server.ip6, visitor.ip6}} {
		serverIP, visitorIP := ips[0], ips[1]
		visitor.wantPing(t, serverIP)
		visitor.probe(server.machine, serverIP).wantEcho(t)
		visitor.dial(t, server.machine, serverIP).wantTransfer(t, smallTransfer)

		// Those flows are open, and let nothing else through.
		server.wantDropped(t, "not-allowed", server.probe(visitor.machine, visitorIP))
		server.wantNoConnection(t, visitor.machine, visitorIP, echoPort)
		if server.Try(t, "ping", "-n", "-c1", "-W0.5", visitorIP).Code == 0 {
			t.Errorf("a client that may reach nothing pinged %s", visitorIP)
		}
	}

	server.manage(t, "update", "--allow-to", visitor.ip)
	for _, ip := range []string{visitor.ip, visitor.ip6} {
		server.wantPing(t, ip)
		server.probe(visitor.machine, ip).wantEcho(t)
		server.dialPort(t, visitor.machine, ip, fmt.Sprint(echoPort))
	}

	transfer := visitor.dial(t, server.machine, server.ip).startStream(t)
	server.manage(t, "update", "--deny-to", visitor.ip)
	transfer.down.wantStopped(t) // a deny rule stops even replies
}

func forgedSource(t *testing.T, s *site, via transport) {
	victim, d := s.join(t, via.other()), s.join(t, via)
	d.probe(s.hub, hubVPN).wantEcho(t)
	d.probe(s.hub, d.hubVPN6()).wantEcho(t)
	tunnel := d.tunnelDevice(t)
	stranger := fmt.Sprintf("10.200.%d.1", d.number)

	for source, target := range map[string]string{victim.ip: hubVPN, victim.ip6: d.hubVPN6(), stranger: hubVPN} {
		family, length := "ip", "/32"
		if strings.Contains(source, ":") {
			family, length = "ip6", "/128"
		}
		d.AddAddr(t, "lo", source+length)
		d.Run(t, "nft", fmt.Sprintf(
			"table inet watch { chain out { type filter hook postrouting priority 0; oifname %q %s saddr %s counter; }; }",
			tunnel, family, source))

		forged := d.probe(s.hub, target).fromAddress(source)
		if via == wgQuick {
			forged.wantBlocked(t) // WireGuard itself drops it, before the router can count
		} else {
			d.wantDropped(t, "forged-source", forged)
		}
		if strings.Contains(d.Run(t, "nft", "list", "table", "inet", "watch"), "packets 0 ") {
			t.Fatalf("%v never entered the tunnel", forged)
		}
	}

	d.manage(t, "update", "--subnet", stranger+"/32")
	d.probe(s.hub, hubVPN).fromAddress(stranger).wantEcho(t)
}

// tunnelDevice names the interface that holds the device's VPN address.
func (d *device) tunnelDevice(t *testing.T) string {
	t.Helper()
	return strings.Fields(d.Run(t, "ip", "-br", "address", "show", "to", d.ip))[0]
}
