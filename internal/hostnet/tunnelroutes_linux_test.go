package hostnet

import (
	"net"
	"strings"
	"testing"
	"time"

	"smartvpn/test/lab"
)

// laptop returns a host with a strict reverse path filter, and its router, which also plays the hub.
func laptop(t *testing.T) (h, router *lab.Host) {
	h, router = lab.NewHost(t, "laptop"), lab.NewHost(t, "router")
	lab.Link(t, h, "eth0", router, "eth0")
	h.AddAddr(t, "eth0", "192.168.1.2/24", "fd01::2/64")
	router.AddAddr(t, "eth0", "192.168.1.1/24", "fd01::1/64")
	router.AddAddr(t, "lo", "198.51.100.1/32", "2001:db8::1/128")
	h.Run(t, "ip", "route", "add", "default", "via", "192.168.1.1")
	h.Run(t, "ip", "route", "add", "default", "via", "fd01::1")
	h.WriteFile(t, "/proc/sys/net/ipv4/conf/all/rp_filter", "1")
	return h, router
}

func tunnelRoutes(t *testing.T, h *lab.Host, tun *TUN, networks ...string) (r *TunnelRoutes) {
	t.Helper()
	must(t, h.Do(func() (err error) { r, err = NewTunnelRoutes(tun); return err }))
	must(t, r.Set(prefixes(networks...)))
	return r
}

func state(t *testing.T, h *lab.Host) string {
	return h.Run(t, "sh", "-ec", "ip rule; ip -6 rule; nft list ruleset; cat /proc/sys/"+srcValMark)
}

func wantDevices(t *testing.T, h *lab.Host, devices map[string]string) {
	t.Helper()
	for address, device := range devices {
		if got := h.Run(t, "ip", "route", "get", address); !strings.Contains(got, " dev "+device+" ") {
			t.Errorf("want %s: %s", device, got)
		}
	}
}

func TestCarrierAndLANEscapeTheTunnel(t *testing.T) {
	h, router := laptop(t)
	router.Listen(t, "tcp4", "198.51.100.1:443")
	router.Listen(t, "tcp6", "[2001:db8::1]:443")
	before := state(t, h)
	r := tunnelRoutes(t, h, openTUN(t, h, "10.8.0.2/24", "fd08::2/64"))
	for _, networks := range [][]string{
		{"0.0.0.0/0", "::/0"},
		{"0.0.0.0/1", "128.0.0.0/1", "::/1", "8000::/1"},
		{"198.51.100.1/32", "192.168.0.0/16", "2001:db8::1/128"},
	} {
		must(t, r.Set(prefixes(networks...)))
		wantDevices(t, h, map[string]string{"198.51.100.1": "hub0", "2001:db8::1": "hub0", "192.168.1.9": "eth0", "fd01::9": "eth0"})
		for _, hub := range []string{"198.51.100.1:443", "[2001:db8::1]:443"} {
			must(t, h.Do(func() error {
				conn, err := (&net.Dialer{Control: MarkSocket, Timeout: 10 * time.Second}).Dial("tcp", hub)
				if err != nil {
					return err
				}
				return conn.Close()
			}))
		}
	}
	wantDevices(t, h, map[string]string{"198.51.100.2": "eth0", "2001:db8::2": "eth0"})
	must(t, r.Close())
	if after := state(t, h); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func TestTwoClientsAndLeftovers(t *testing.T) {
	h, _ := laptop(t)
	before := state(t, h)
	full := tunnelRoutes(t, h, openTUN(t, h, "10.8.0.2/24"), "0.0.0.0/0")
	narrowTUN := openTUN(t, h, "10.9.0.2/24")
	narrow := tunnelRoutes(t, h, narrowTUN, "172.16.0.0/12")
	wantDevices(t, h, map[string]string{"198.51.100.1": "hub0", "172.16.0.1": "hub1", "10.9.0.1": "hub1"})
	must(t, full.Close())
	wantDevices(t, h, map[string]string{"198.51.100.1": "eth0", "172.16.0.1": "hub1"})

	// All that kill -9 does is close the descriptors.
	must(t, narrow.settings.Close())
	must(t, narrowTUN.Close())
	if state(t, h) == before {
		t.Fatal("nothing was left behind")
	}
	next := tunnelRoutes(t, h, openTUN(t, h, "10.9.0.2/24"))
	if rules := h.Run(t, "ip", "rule"); strings.Contains(rules, "fwmark") {
		t.Errorf("left after the next start:\n%s", rules)
	}
	must(t, next.Close())
	if after := state(t, h); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}
