package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"

	"smartvpn/internal/hostnet"
	"smartvpn/test/lab"
	"smartvpn/transport"
)

func hostNetwork() string {
	return fmt.Sprint(must(net.Interfaces()), must(netlink.RuleList(netlink.FAMILY_ALL)),
		must(netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE)))
}

func TestTUNCarriesAFlowAcrossARestartAndCleansUp(t *testing.T) {
	if !lab.Isolate(t) {
		return
	}
	hub, before := newEchoHub(t), hostNetwork()
	c := must(Start(hub.config(), Options{}))
	defer c.Close()
	eventually(t, "a connection", func() bool { return c.Status().State == Up })

	socket := must(net.ListenPacket("udp4", "10.77.0.2:7"))
	defer socket.Close()
	echoes := func(host, text string) func() bool {
		return func() bool {
			if _, err := socket.WriteTo([]byte(text), &net.UDPAddr{IP: net.ParseIP(host), Port: 7}); err != nil {
				return false
			}
			reply := make([]byte, 64)
			_ = socket.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
			n, _, _ := socket.ReadFrom(reply)
			return string(reply[:n]) == text
		}
	}
	eventually(t, "an echo", echoes("10.77.0.1", "first"))
	hub.stop()
	eventually(t, "the outage", func() bool { return c.Status().State == Reconnecting })
	hub.start()
	eventually(t, "an echo after the restart", echoes("10.77.0.1", "second"))

	if echoes("10.0.5.1", "third")() {
		t.Error("reached a network that was not granted")
	}
	grant := testGrant()
	grant.MTU, grant.Routes = 1300, []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	hub.latest().Update(grant)
	eventually(t, "an echo by the new route", echoes("10.0.5.1", "fourth"))
	if mtu := must(net.InterfaceByName(c.Status().Device)).MTU; mtu != grant.MTU {
		t.Errorf("MTU %d", mtu)
	}

	hub.latest().Close(transport.ReasonRemoved)
	if err := stopReason(t, c); !errors.Is(err, transport.ReasonRemoved) {
		t.Errorf("stopped with %v", err)
	}
	if after := hostNetwork(); after != before {
		t.Errorf("before: %s\nafter: %s", before, after)
	}
}

func TestOnlyAddressesAndDomainsComeFromTheHubsDNSList(t *testing.T) {
	servers, domains := splitDNS([]string{
		"10.77.0.1", "corp.test", "fd00::1", "fe80::1%a\nnameserver 10.0.0.1", "0.0.0.0", "a.test\noptions debug", "--help", "~.", "",
	})
	if got := fmt.Sprint(servers, domains); got != "[10.77.0.1 fd00::1] [corp.test]" {
		t.Errorf("got %q", got)
	}
}

func TestHubNameIsAskedOfTheNextServerWhenOneIsSilent(t *testing.T) {
	if !lab.Isolate(t) {
		return
	}
	self := lab.Self(t)
	self.WriteFile(t, "/etc/resolv.conf", "nameserver 127.0.0.2\nnameserver 127.0.0.3\noptions timeout:30\n")
	self.ListenPacket(t, "udp4", "127.0.0.2:53")
	answering := self.ListenPacket(t, "udp4", "127.0.0.3:53")
	go func() {
		for buf := make([]byte, dns.MaxMsgSize); ; {
			n, from, err := answering.ReadFrom(buf)
			request := new(dns.Msg)
			if err != nil || request.Unpack(buf[:n]) != nil {
				return
			}
			reply := new(dns.Msg).SetReply(request)
			if reply.RecursionAvailable = true; request.Question[0].Qtype == dns.TypeA {
				reply.Answer = []dns.RR{must(dns.NewRR("vpn.test. A 192.0.2.1"))}
			}
			_, _ = answering.WriteTo(must(reply.Pack()), from)
		}
	}()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	if found, err := newHubNames(hostnet.MarkSocket).resolve(ctx, "vpn.test"); fmt.Sprint(found) != "[192.0.2.1]" || ctx.Err() != nil {
		t.Errorf("got %v, %v, with the deadline at %v", found, err, ctx.Err())
	}
}
