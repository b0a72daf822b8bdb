package plan

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func prefixes(text string) (list []netip.Prefix) {
	for word := range strings.FieldsSeq(text) {
		list = append(list, netip.MustParsePrefix(word))
	}
	return list
}

const wifi, cable, loopback, tunnel = 4, 5, 1, 9

func laptop() []Route {
	p := netip.MustParsePrefix
	return []Route{
		{Network: p("0.0.0.0/0"), Index: wifi, Metric: 50},
		{Network: p("0.0.0.0/0"), Index: cable, Metric: 25},
		{Network: p("0.0.0.0/8"), Index: loopback},
		{Network: p("127.0.0.0/8"), Index: loopback},
		{Network: p("192.168.1.0/24"), Index: wifi},
		{Network: p("172.16.0.0/16"), Index: wifi},
		{Network: p("172.16.0.0/17"), Index: cable},
		{Network: p("::/0"), Index: tunnel, Tunnel: true},
		{Network: p("0.0.0.0/1"), Index: tunnel, Tunnel: true},
		{Network: p("128.0.0.0/1"), Index: tunnel, Tunnel: true},
	}
}

func TestRoutesReplaceNoneOfTheHosts(t *testing.T) {
	for networks, want := range map[string]string{
		"0.0.0.0/0 ::/0":          "[0.0.0.0/1 128.0.0.0/1 ::/1 8000::/1]",
		"10.0.5.7/24 10.0.5.0/24": "[10.0.5.0/24]",
		"192.168.1.0/24":          "[192.168.1.0/25 192.168.1.128/25]",
		"172.16.0.0/16":           "[172.16.128.0/17]",
		"192.168.1.9/32":          "[192.168.1.9/32]",
	} {
		if got := fmt.Sprint(Routes(prefixes(networks), laptop(), tunnel)); got != want {
			t.Errorf("%s: got %s, want %s", networks, got, want)
		}
	}
}

func TestOutsideIgnoresTunnels(t *testing.T) {
	for destination, want := range map[string]int{
		"203.0.113.1": cable, "::ffff:203.0.113.1": cable, "0.0.0.0": cable,
		"192.168.1.7": wifi, "127.0.0.1": loopback, "2001:db8::1": 0,
	} {
		if got, ok := Outside(laptop(), netip.MustParseAddr(destination)); got != want || ok != (want != 0) {
			t.Errorf("%s: got %d, %v, want %d", destination, got, ok, want)
		}
	}
}

func TestReplaceAddsFirstAndResumesAfterAnError(t *testing.T) {
	var log string
	var failure error
	add := func(p netip.Prefix) error { log += " +" + p.String(); return nil }
	remove := func(p netip.Prefix) error { log += " -" + p.String(); return failure }
	installed := Installed{netip.MustParsePrefix("10.0.0.0/8"): true}
	for _, failure = range []error{errors.New("refused"), nil, nil} {
		if err := installed.Replace(prefixes("10.0.0.0/9"), add, remove); !errors.Is(err, failure) {
			t.Fatalf("got %v, want %v", err, failure)
		}
	}
	if want := " +10.0.0.0/9 -10.0.0.0/8 -10.0.0.0/8"; log != want {
		t.Errorf("got%s, want%s", log, want)
	}
}

func TestCommandsFollowTheAddressFamily(t *testing.T) {
	v4, v6 := netip.MustParseAddr("10.77.0.2"), netip.MustParseAddr("fd00::2")
	mac, win := Darwin("utun4"), Windows(12)
	for want, got := range map[string]Command{
		"/sbin/ifconfig utun4 inet 10.77.0.2/32 10.77.0.2 alias":                             mac.AddAddress(v4),
		"/sbin/ifconfig utun4 inet6 fd00::2 -alias":                                          mac.RemoveAddress(v6),
		"/sbin/route -q -n add -inet6 8000::/1 -interface utun4":                             mac.AddRoute(prefixes("8000::/1")[0]),
		"netsh.exe interface ipv6 add address interface=12 address=fd00::2/128 store=active": win.AddAddress(v6),
		"netsh.exe interface ipv4 delete route prefix=0.0.0.0/1 interface=12 store=active":   win.RemoveRoute(prefixes("0.0.0.0/1")[0]),
	} {
		if strings.Join(got, " ") != want {
			t.Errorf("got %q, want %s", got, want)
		}
	}
	if got := fmt.Sprint(win.DNS([]netip.Addr{v6, v4}, false)); strings.Contains(got, "ipv6") || !strings.Contains(got, "address=10.77.0.2") {
		t.Errorf("without IPv6: %s", got)
	}
}

func TestDNSScript(t *testing.T) {
	servers := []netip.Addr{netip.MustParseAddr("10.77.0.1")}
	for all, match := range map[bool]string{false: "hub.internal", true: `"" hub.internal`} {
		want := "d.init\nd.add ServerAddresses * 10.77.0.1\nd.add SearchDomains * hub.internal\n" +
			"d.add SupplementalMatchDomains * " + match + "\nadd State:/Network/Service/hub-utun4/DNS temporary\n"
		if got, err := Darwin("utun4").DNS(servers, []string{"hub.internal"}, all); got != want || err != nil {
			t.Errorf("got %q, %v, want %q", got, err, want)
		}
	}
	for _, domain := range []string{"", "a\nquit", "a b", `a"b`, "a,b", strings.Repeat("a", 254)} {
		if _, err := Darwin("utun4").DNS(servers, []string{domain}, false); err == nil {
			t.Errorf("%q was taken for a domain", domain)
		}
	}
}
