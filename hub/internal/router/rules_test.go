package router

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"smartvpn/internal/packet"
	"smartvpn/registry"
)

func TestDestinationRules(t *testing.T) {
	w := newWorld(t)
	alice := w.add("alice", allow("10.0.5.0/24", "10.0.5.9", "10.0.6.1:443/tcp", "tag:web:80", "10.77.0.4"))
	web := w.add("web", func(e *registry.Entry) { e.Tags = []string{"web"} })
	bob := w.add("bob", nil)

	alice.sends(udp("10.77.0.2:1", "10.0.5.9:1"), w.outside, pass)
	alice.sends(udp("[fd77::2]:1", "[fd77::4]:22"), &bob.sink, pass)
	alice.sends(udp("10.77.0.2:1", "10.77.0.1:53"), w.outside, pass)
	alice.sends(udp("[fd77::2]:1", "[fd77::1]:53"), w.outside, pass)
	alice.change(deny("10.0.5.8/29", "10.77.0.4:22", "10.77.0.1"))
	alice.sends(udp("10.77.0.2:1", "10.0.5.9:1"), w.outside, dropDenied)
	alice.sends(udp("[fd77::2]:1", "[fd77::4]:22"), &bob.sink, dropDenied)
	alice.sends(udp("10.77.0.2:1", "10.77.0.1:53"), w.outside, dropDenied)
	alice.sends(udp("[fd77::2]:1", "[fd77::1]:53"), w.outside, dropDenied)

	alice.sends(tcp("10.77.0.2:1", "10.0.6.1:443", packet.SYN), w.outside, pass)
	alice.sends(tcp("10.77.0.2:1", "10.0.6.1:444", packet.SYN), w.outside, dropNotAllowed)
	alice.sends(udp("10.77.0.2:1", "10.0.6.1:443"), w.outside, dropNotAllowed)

	alice.sends(udp("[fd77::2]:1", "[fd77::3]:80"), &web.sink, pass)
	alice.sends(udp("10.77.0.2:1", "10.77.0.3:81"), &web.sink, dropNotAllowed)
	web.change(func(e *registry.Entry) { e.Tags = nil })
	alice.sends(udp("[fd77::2]:1", "[fd77::3]:80"), &web.sink, dropNotAllowed)
}

func TestSourceAndSubnets(t *testing.T) {
	w := newWorld(t)
	office, bob := w.add("office", nil), w.add("bob", nil)
	office.sends(udp("10.77.0.3:1", "10.0.5.7:1"), w.outside, dropForgedSource)
	office.sends(udp("192.168.40.7:1", "10.0.5.7:1"), w.outside, dropForgedSource)
	office.change(func(e *registry.Entry) { e.Subnets = []netip.Prefix{prefix("192.168.40.0/24")} })
	office.sends(udp("192.168.40.7:1", "10.0.5.7:1"), w.outside, pass)
	bob.sends(udp("10.77.0.3:1", "192.168.40.7:1"), &office.sink, pass)
	bob.sends(udp("192.168.40.7:1", "10.0.5.7:1"), w.outside, dropForgedSource)
	bob.gets(udp("192.168.40.7:1", "10.77.0.3:1"), dropForgedSource)
	office.change(func(e *registry.Entry) { e.Subnets = nil })
	office.sends(udp("192.168.40.7:1", "10.0.5.7:1"), w.outside, dropForgedSource)
	bob.sends(udp("10.77.0.3:1", "192.168.40.7:1"), w.outside, pass)
}

func TestPlacesThatNoRuleOpens(t *testing.T) {
	w := newWorld(t)
	alice := w.add("alice", allow("0.0.0.0/0", "::/0"))
	for _, dst := range []string{"127.0.0.1", "169.254.169.254", "0.0.0.0", "0.1.2.3", "224.0.0.1", "255.255.255.255", "100.100.100.200"} {
		alice.sends(udp("10.77.0.2:1", dst+":80"), w.outside, dropReserved)
	}
	for _, dst := range []string{"::1", "::", "fe80::1", "ff02::1", "::ffff:127.0.0.1", "::ffff:10.0.5.7", "fd00:ec2::254"} {
		alice.sends(udp("[fd77::2]:1", "["+dst+"]:80"), w.outside, dropReserved)
	}
	alice.sends(tcp("10.77.0.2:1", "10.77.0.1:8080", packet.SYN), w.outside, dropManagement)
	alice.sends(tcp("10.77.0.2:1", "10.0.5.1:8080", packet.SYN), w.outside, dropManagement)
	alice.sends(tcp("[fd77::2]:1", "[fd77::1]:8080", packet.SYN), w.outside, dropManagement)
	alice.sends(tcp("10.77.0.2:1", "10.0.5.7:8080", packet.SYN), w.outside, pass)
	alice.sends(tcp("10.77.0.2:1", "10.77.0.1:8081", packet.SYN), w.outside, pass)
	alice.sends(udp("10.77.0.2:1", "10.77.9.9:1"), w.outside, dropNoRoute)
	alice.sends(packet.Packet{Data: []byte{0x45, 0}}, w.outside, dropMalformed)
}

func TestOnlyRealRepliesPassAnAllowList(t *testing.T) {
	w := newWorld(t)
	admin, server := w.add("admin", nil), w.add("server", allow("none"))
	const a, s = "10.77.0.2:40000", "10.77.0.3:22"

	server.sends(tcp(s, a, packet.SYN|packet.ACK), &admin.sink, dropNotAllowed)
	server.sends(tcp(s, a, packet.ACK), &admin.sink, dropNotAllowed)
	server.sends(icmpError(t, tcp(a, s, packet.SYN), "10.77.0.3"), &admin.sink, dropNotAllowed)
	admin.sends(tcp(a, s, packet.SYN), &server.sink, pass)
	server.sends(tcp(s, a, packet.SYN|packet.ACK), &admin.sink, pass)
	server.sends(tcp(s, a, packet.ACK), &admin.sink, pass)
	server.sends(icmpError(t, tcp(a, s, packet.SYN), "10.77.0.3"), &admin.sink, pass)
	server.sends(tcp(s, a, packet.SYN), &admin.sink, dropNotAllowed)
	server.sends(tcp(s, "10.77.0.2:40001", packet.ACK), &admin.sink, dropNotAllowed)
	server.sends(udp(s, a), &admin.sink, dropNotAllowed)

	server.sends(ping("10.77.0.3", "10.77.0.2", true), &admin.sink, dropNotAllowed)
	admin.sends(ping("10.77.0.2", "10.77.0.3", false), &server.sink, pass)
	server.sends(ping("10.77.0.3", "10.77.0.2", true), &admin.sink, pass)
	server.sends(ping("10.77.0.3", "10.77.0.2", false), &admin.sink, dropNotAllowed)

	// An error about someone else's flow is no reply.
	admin.sends(udp(a, "10.0.5.7:53"), w.outside, pass)
	server.sends(icmpError(t, udp(a, "10.0.5.7:53"), "10.77.0.3"), &admin.sink, dropNotAllowed)

	server.change(deny("10.77.0.2"))
	server.sends(tcp(s, a, packet.ACK), &admin.sink, dropDenied)
}

func TestRevokedFlowIsNotReopenedByItsServer(t *testing.T) {
	w := newWorld(t)
	alice, server := w.add("alice", allow("10.77.0.3", "10.0.5.0/24")), w.add("server", nil)
	const a, s = "10.77.0.2:1000", "10.77.0.3:40000"
	alice.sends(tcp(a, s, packet.SYN), &server.sink, pass)
	server.sends(tcp(s, a, packet.ACK), &alice.sink, pass)

	alice.change(allow("10.0.5.0/24"))
	server.sends(tcp(s, a, packet.ACK), &alice.sink, dropFlowRevoked)
	alice.sends(tcp(a, s, packet.ACK), &server.sink, dropNotAllowed)

	for port := range 3 * flowsPerGeneration {
		alice.emit(udp("10.77.0.2:1", fmt.Sprint("10.0.5.7:", port+1)))
	}
	server.emit(tcp(s, a, packet.ACK))
	alice.sends(tcp(a, s, packet.ACK), &server.sink, dropNotAllowed)
	if table := &w.lookUp("id-alice").opened; len(table.young)+len(table.old) > 2*flowsPerGeneration {
		t.Errorf("the flow table grew to %d", len(table.young)+len(table.old))
	}

	server.sends(tcp(s, a, packet.SYN), &alice.sink, pass)
	alice.sends(tcp(a, s, packet.ACK), &server.sink, pass)
}

func TestWhoReachesClientsFromTheGateway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		alice := w.add("alice", allow("198.51.100.0/24"))
		for _, src := range []string{"10.77.0.1:5", "10.0.5.1:5", "192.168.1.9:5"} {
			alice.sends(udp("10.77.0.2:9", src), w.outside, dropNotAllowed)
			alice.gets(udp(src, "10.77.0.2:9"), pass)
			alice.sends(udp("10.77.0.2:9", src), w.outside, pass)
		}

		const a, far = "10.77.0.2:5000", "198.51.100.7:443"
		alice.gets(udp(far, a), dropUnsolicited)
		alice.gets(tcp(far, a, packet.SYN), dropUnsolicited)
		alice.gets(icmpError(t, udp(a, far), "192.0.2.1"), dropUnsolicited)
		alice.sends(udp(a, far), w.outside, pass)
		alice.gets(udp(far, a), pass)
		alice.gets(icmpError(t, udp(a, far), "192.0.2.1"), pass)

		alice.change(deny("198.51.100.7"))
		alice.gets(udp(far, a), dropFlowRevoked)
		alice.change(deny())
		alice.gets(udp(far, a), pass)

		time.Sleep(5 * time.Minute)
		synctest.Wait()
		alice.gets(udp(far, a), dropUnsolicited)
		if w.lookUp("id-alice").opened.young != nil {
			t.Error("idle flows were not freed")
		}
	})
}

func TestConnectionsFromBeforeARestartResume(t *testing.T) {
	w := newWorld(t)
	alice := w.add("alice", allow("198.51.100.7", "10.77.0.1"))
	alice.gets(tcp("198.51.100.7:443", "10.77.0.2:5000", packet.ACK), pass)
	alice.gets(tcp("198.51.100.8:443", "10.77.0.2:5000", packet.ACK), dropUnsolicited)

	// The hub's host speaks first, and still her allow list decides.
	alice.gets(tcp("10.77.0.1:443", "10.77.0.2:5000", packet.ACK), pass)
	alice.sends(tcp("10.77.0.2:5000", "10.77.0.1:443", packet.ACK), w.outside, pass)
	alice.change(allow("none"))
	alice.sends(tcp("10.77.0.2:5000", "10.77.0.1:443", packet.ACK), w.outside, dropNotAllowed)
}

func TestAConnectionSeenUnderWayGivesNoRightToReply(t *testing.T) {
	for _, port := range []string{"800", "40000"} {
		w := newWorld(t)
		alice, server := w.add("alice", nil), w.add("server", nil)
		a, s := "10.77.0.2:"+port, "10.77.0.3:2049"
		server.sends(tcp(s, a, packet.ACK), &alice.sink, pass)
		alice.sends(tcp(a, s, packet.ACK), &server.sink, pass)
		alice.sends(tcp(a, s, packet.SYN|packet.ACK), &server.sink, pass)
		alice.change(allow("none"))
		server.emit(tcp(s, a, packet.ACK))
		alice.sends(tcp(a, s, packet.ACK), &server.sink, dropNotAllowed)
	}
}

func TestNobodyPushesOutAnothersState(t *testing.T) {
	w := newWorld(t)
	alice, bob := w.add("alice", nil), w.add("bob", nil)
	bob.discard = true
	bob.sends(udp("10.77.0.3:5000", "198.51.100.7:53"), w.outside, pass)
	for port := range 3 * flowsPerGeneration {
		alice.emit(tcp("10.77.0.2:80", fmt.Sprint("10.77.0.3:", port+1), packet.ACK))
	}
	bob.gets(udp("198.51.100.7:53", "10.77.0.3:5000"), pass)

	first, later := fragments(sized("10.77.0.1:1", "10.77.0.2:1", 200), 1)
	alice.gets(first, pass)
	for id := range uint16(100) {
		other, _ := fragments(sized("10.77.0.1:1", "10.77.0.3:1", 200), id)
		bob.gets(other, pass)
	}
	alice.gets(later, pass)
}

func TestAnAddressCarriesNoRightsToItsNextHolder(t *testing.T) {
	w := newWorld(t)
	alice, bob := w.add("alice", nil), w.add("bob", allow("none"))
	alice.sends(udp("10.77.0.2:1", "10.77.0.3:2"), &bob.sink, pass)
	bob.sends(udp("10.77.0.3:2", "10.77.0.2:1"), &alice.sink, pass)
	w.Remove("id-bob")
	w.next--
	w.add("carol", allow("none")).sends(udp("10.77.0.3:2", "10.77.0.2:1"), &alice.sink, dropNotAllowed)
}

// fragments cuts a packet after the first 24 bytes of its transport part.
func fragments(p packet.Packet, id uint16) (first, later packet.Packet) {
	be := binary.BigEndian
	piece := func(offset int, more bool) packet.Packet {
		headerLen := 40
		if p.Data[0]>>4 == 4 {
			headerLen = 20
		}
		body, flag := p.Data[headerLen+offset:], uint16(0)
		if more {
			body, flag = body[:24], 1
		}
		if headerLen == 20 {
			b := slices.Concat(p.Data[:20], body)
			be.PutUint16(b[2:], uint16(len(b)))
			be.PutUint16(b[4:], id)
			be.PutUint16(b[6:], flag<<13|uint16(offset/8))
			return packet.Packet{Data: b}
		}
		b := slices.Concat(p.Data[:40], []byte{p.Data[6], 0, 0, byte(offset) | byte(flag), 0, 0, byte(id >> 8), byte(id)}, body)
		b[6] = 44
		be.PutUint16(b[4:], uint16(len(b)-40))
		return packet.Packet{Data: b}
	}
	return piece(0, true), piece(24, false)
}

func TestFragmentsAreJudgedByTheirPort(t *testing.T) {
	for _, family := range [][2]string{{"10.77.0.2:1", "10.77.0.1:"}, {"[fd77::2]:1", "[fd77::1]:"}} {
		w := newWorld(t)
		alice := w.add("alice", deny("10.77.0.1:22"))
		okFirst, okLater := fragments(sized(family[0], family[1]+"80", 200), 1)
		badFirst, badLater := fragments(sized(family[0], family[1]+"22", 200), 2)

		alice.sends(okLater, w.outside, dropFragment)
		alice.sends(okFirst, w.outside, pass)
		alice.sends(badFirst, w.outside, dropDenied)
		alice.sends(badLater, w.outside, dropDenied)
		alice.sends(okLater, w.outside, pass)
		alice.change(deny("10.77.0.1:80"))
		alice.sends(okLater, w.outside, dropDenied)
	}
}

func TestMTU(t *testing.T) {
	w := newWorld(t)
	alice := w.add("alice", nil)
	for _, flow := range [][2]string{{"10.77.0.2:1", "10.0.5.7:1"}, {"[fd77::2]:1", "[2001:db8::7]:1"}} {
		alice.sends(sized(flow[0], flow[1], testMTU), w.outside, pass)
		alice.sends(sized(flow[0], flow[1], testMTU+1), w.outside, dropTooBig)
		answer := alice.last()
		h := header(t, answer)
		if mtu := binary.BigEndian.Uint16(answer.Data[h.Transport+6:]); !h.IsICMPError() || !h.ChecksumOK(answer) || mtu != testMTU {
			t.Errorf("the answer %x does not give the MTU", answer.Data[:h.Payload])
		}

		alice.sends(packet.BuildTCP(ap(flow[0]), ap(flow[1]), packet.SYN, 1, []byte{2, 4, 0x23, 0x00}, nil), w.outside, pass)
		syn := w.outside.last()
		h = header(t, syn)
		if mss := int(binary.BigEndian.Uint16(syn.Data[h.Payload-2:])); mss != testMTU-h.Transport-20 || !h.ChecksumOK(syn) {
			t.Errorf("MSS %d, checksum right: %v", mss, h.ChecksumOK(syn))
		}
	}

	super := superPacket("10.77.0.2:1", "10.0.5.7:1", 10)
	alice.sends(super, w.outside, pass)
	super.SegmentSize = 2000
	alice.sends(super, w.outside, dropTooBig)
}

func TestSuperPacketsCountInFull(t *testing.T) {
	w := newWorld(t)
	alice := w.add("alice", deny("10.0.5.9"))
	alice.emit(superPacket("10.77.0.2:1", "10.0.5.7:1", 10), superPacket("10.77.0.2:1", "10.0.5.9:1", 20))
	if s := w.Status("id-alice"); s.BytesFromClient != 10*1040 || s.DroppedBytes != 20*1040 || s.Drops["denied"] != 20 {
		t.Errorf("status %+v", s)
	}
}

func TestCheck(t *testing.T) {
	w := newWorld(t)
	alice := w.add("alice", func(e *registry.Entry) {
		e.AllowedTo, e.NotAllowedTo = []string{"10.0.5.0/24", "tag:web:443/tcp"}, []string{"10.0.5.9"}
		e.NotAllowedFrom = []string{"198.51.100.0/24"}
	})
	w.add("web", func(e *registry.Entry) { e.Tags = []string{"web"} })
	for _, test := range []struct{ target, from, reason, rule string }{
		{"10.0.5.7", "", "allowed", "10.0.5.0/24"},
		{"10.0.5.7", "198.51.100.1", "wrong-place", "198.51.100.0/24"},
		{"10.0.5.9:22", "", "denied", "10.0.5.9"},
		{"WEB:443", "", "allowed", "tag:web:443/tcp"},
		{"[fd77::3]:443/UDP", "", "not-allowed", ""},
		{"10.77.0.1:53/udp", "", "allowed", ""},
		{"169.254.169.254:80", "", "reserved-address", ""},
		{"10.77.0.1:8080", "", "management", ""},
	} {
		from, _ := netip.ParseAddr(test.from)
		got, err := w.Check("id-alice", test.target, from, nil)
		if err != nil || got.Reason != test.reason || got.Rule != test.rule || got.Allowed != (test.reason == "allowed") {
			t.Errorf("%s: %+v, %v", test.target, got, err)
		}
	}
	for _, target := range []string{"", "nobody", "10.0.5.0/24", "10.0.5.7:0", "10.0.5.7/tcp", "10.0.5.7:1/sctp"} {
		if _, err := w.Check("id-alice", target, netip.Addr{}, nil); err == nil {
			t.Errorf("target %q was accepted", target)
		}
	}
	alice.change(func(e *registry.Entry) { e.Enabled = false })
	if got, _ := w.Check("id-alice", "10.0.5.7", netip.Addr{}, nil); got.Allowed || got.Reason != "disabled" {
		t.Errorf("disabled: %+v", got)
	}
}
