//go:build linux

package test

import (
	"fmt"
	"regexp"
	"testing"
	"time"

	"smartvpn/test/lab"
)

const (
	autoTransport transport = "auto"
	tenMegabytes            = 10 << 20
)

// impair makes the internet drop what it forwards that matches an nftables expression.
func (s *site) impair(t *testing.T, match string) {
	t.Helper()
	lab.Need(t, "nft")
	s.internet.WriteFile(t, "impair.nft", fmt.Sprintf(`table inet impair {
		chain forward {
			type filter hook forward priority 0
			%s counter drop
		}
	}`+"\n", match))
	s.internet.Run(t, "nft", "-f", "impair.nft")
}

// repair shows that the impairment has dropped something, and lifts it.
func (s *site) repair(t *testing.T) {
	t.Helper()
	if rules := s.internet.Run(t, "nft", "list", "table", "inet", "impair"); !regexp.MustCompile(`packets [1-9]`).MatchString(rules) {
		t.Errorf("nothing was dropped:\n%s", rules)
	}
	s.internet.Run(t, "nft", "delete", "table", "inet", "impair")
}

// sendSinglePackets keeps veth from carrying many packets as one, which a filter
// would judge together.
func (d *device) sendSinglePackets(t *testing.T) {
	t.Helper()
	d.Run(t, "ip", "link", "set", "eth0", "gso_max_segs", "1")
	d.site.hub.Run(t, "ip", "link", "set", "wan", "gso_max_segs", "1")
}

func (d *device) awaitTransport(t *testing.T, want transport) {
	t.Helper()
	began := time.Now()
	lab.Eventually(t, d.Name+" to use "+string(want), func() error {
		time.Sleep(100 * time.Millisecond) // each look starts a process
		if status := d.entry(t).Status; !status.Online || status.Transport != string(want) {
			return fmt.Errorf("the hub has %+v", status)
		}
		return nil
	})
	t.Logf("on %s after %.1f s", want, time.Since(began).Seconds())
}

func TestAutoConnectsWhereUDPIsDropped(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	d := s.newDevice(t, autoTransport)
	d.register(t, splitTunnel)
	s.impair(t, "meta l4proto udp")
	began := time.Now()
	d.connect(t)
	d.client.WaitFor(t, "over websocket as")
	t.Logf("connected after %.2f s", time.Since(began).Seconds())
	flow := d.dial(t, s.printer, printerIP).startStream(t)
	s.repair(t)
	d.awaitTransport(t, quic)
	flow.wantFlowing(t)
}

func TestAutoLeavesFailingQUICAndReturns(t *testing.T) {
	t.Parallel()
	for name, match := range map[string]string{
		"all UDP":        "meta l4proto udp",
		"big UDP":        "udp length > 1000",
		"big UDP to hub": "ip daddr " + hubOuter + " udp length > 1000",
		"big UDP back":   "ip saddr " + hubOuter + " udp length > 1000",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, siteOptions{})
			d := s.join(t, autoTransport)
			d.sendSinglePackets(t)
			d.awaitTransport(t, quic)
			toLAN := d.dial(t, s.printer, printerIP).startStream(t)
			peer := s.join(t, webSocket)
			toPeer := d.dial(t, peer.machine, peer.ip).startStream(t)

			s.impair(t, match)
			d.awaitTransport(t, webSocket)
			toLAN.wantFlowing(t)
			toPeer.wantFlowing(t)

			s.repair(t)
			d.awaitTransport(t, quic)
			toLAN.wantFlowing(t)
			toPeer.wantFlowing(t)
		})
	}
}

func TestTransferFinishesDespiteLoss(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(t *testing.T, via transport) {
		s := newSite(t, siteOptions{})
		d := s.join(t, via)
		d.sendSinglePackets(t)
		s.impair(t, "numgen random mod 100 < 3")
		d.dial(t, s.printer, printerIP).wantTransfer(t, tenMegabytes)
		s.repair(t)
	})
}

func TestTransferFinishesOnANarrowPathWithoutICMP(t *testing.T) {
	t.Parallel()
	for _, via := range []transport{quic, webSocket} {
		t.Run(string(via), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, siteOptions{})
			d := s.newDevice(t, via)
			d.sendSinglePackets(t)
			// A filter, unlike a narrow link, sends no ICMP.
			s.impair(t, "meta length > 1280")
			d.register(t, splitTunnel)
			d.connect(t)
			d.awaitOnline(t)
			d.dial(t, s.printer, printerIP).wantTransfer(t, tenMegabytes)
			// Proof of the filter, for a transport that never ran into it.
			check(t, probe{from: d.machine, ip: hubOuter, port: discardPort}.send(string(make([]byte, 1300))))
			s.repair(t)
		})
	}
}
