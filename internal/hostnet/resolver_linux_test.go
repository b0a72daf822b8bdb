package hostnet

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"smartvpn/test/lab"
)

const homeConf = "# from DHCP\r\nnameserver 192.168.1.1 # router\nsearch home.test\n\xff\noptions ndots:2"

func servers(texts ...string) (addrs []netip.Addr) {
	for _, text := range texts {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	return addrs
}

// startResolver returns a client's resolver, and a stand-in for kill -9.
func startResolver(t *testing.T) (r *Resolver, kill func()) {
	t.Helper()
	tun, err := OpenTUN(1400)
	must(t, err)
	must(t, tun.SetGroup(clientGroup))
	r, err = NewResolver(tun)
	must(t, err)
	t.Cleanup(func() { _, _ = r.Close(), tun.Close() })
	return r, func() {
		r.mu.Lock()
		r.applied, r.inFile = claim{}, claim{}
		r.mu.Unlock()
		must(t, tun.Close())
	}
}

func wantServers(t *testing.T, want ...string) {
	t.Helper()
	lab.Eventually(t, fmt.Sprint(want), func() error {
		if text, _ := os.ReadFile(resolvConfPath); !slices.Equal(nameservers(string(text)), servers(want...)) {
			return fmt.Errorf("the file is:\n%s", text)
		}
		return nil
	})
}

func wantResolvConf(t *testing.T, want string) {
	t.Helper()
	if text, err := os.ReadFile(resolvConfPath); err != nil || string(text) != want {
		t.Fatalf("got %q (%v), want %q", text, err, want)
	}
}

func TestTwoClientsShareResolvConf(t *testing.T) {
	if !lab.Isolate(t) {
		return
	}
	lab.Self(t).WriteFile(t, resolvConfPath, homeConf)
	split, _ := startResolver(t)
	must(t, split.Set(servers("10.8.0.1"), []string{"a.test"}, false))
	wantServers(t, "10.8.0.1", "192.168.1.1")
	full, kill := startResolver(t)
	must(t, full.Set(servers("10.9.0.1"), []string{"b.test."}, true))
	wantServers(t, "10.9.0.1")
	if text, _ := os.ReadFile(resolvConfPath); !strings.HasSuffix(string(text), "\nsearch a.test b.test home.test\noptions ndots:2\n") {
		t.Errorf("the file is:\n%s", text)
	}
	if got := fmt.Sprint(SystemResolvers()); got != "[192.168.1.1:53]" {
		t.Errorf("the host's own servers are %s", got)
	}
	must(t, split.Close())
	wantServers(t, "10.9.0.1")
	kill()
	startResolver(t)
	wantResolvConf(t, homeConf)
}

func TestOthersChangesToResolvConfAreKept(t *testing.T) {
	if !lab.Isolate(t) {
		return
	}
	self := lab.Self(t)
	must(t, os.Remove(resolvConfPath))
	r, _ := startResolver(t)
	must(t, r.Set(servers("10.8.0.1"), nil, true))
	wantServers(t, "10.8.0.1")
	must(t, r.Set(nil, nil, true))
	if _, err := os.Lstat(resolvConfPath); err == nil {
		t.Error("a file was left where there had been none")
	}

	must(t, r.Set(servers("10.8.0.1"), nil, true))
	self.Run(t, "sh", "-ec", "echo nameserver 172.16.0.1 >/etc/new; mv /etc/new "+resolvConfPath)
	wantServers(t, "10.8.0.1")
	self.Run(t, "sh", "-c", "echo nameserver 172.16.0.2 >>"+resolvConfPath)
	wantServers(t, "10.8.0.1")
	must(t, r.Close())
	wantResolvConf(t, "nameserver 172.16.0.1\nnameserver 172.16.0.2\n")
}

func TestResolverRefusesAndChangesNothing(t *testing.T) {
	if !lab.Isolate(t) {
		return
	}
	self := lab.Self(t)
	self.WriteFile(t, resolvConfPath, homeConf)
	r, _ := startResolver(t)
	for _, domain := range []string{"", ".", "~.", "a b", "a\nnameserver 10.0.0.1", "--help", "$(id)", "a..b", "10.0.0.1", strings.Repeat("a", 64)} {
		if r.Set(servers("10.8.0.1"), []string{domain}, true) == nil {
			t.Errorf("took the domain %q", domain)
		}
	}
	for _, server := range append(servers("fe80::1%a\nsearch b", "0.0.0.0", "224.0.0.1"), netip.Addr{}) {
		if r.Set([]netip.Addr{server}, nil, true) == nil {
			t.Errorf("took the server %q", server)
		}
	}
	self.Run(t, "mount", "--bind", "-o", "ro", resolvConfPath, resolvConfPath)
	if err := r.Set(servers("10.8.0.1"), nil, true); err == nil || !strings.Contains(err.Error(), "--dns none") {
		t.Errorf("on a read-only file: %v", err)
	}
	must(t, r.Close())
	wantResolvConf(t, homeConf)
}

func TestParseResolvedServers(t *testing.T) {
	const listing = "Global: 192.0.2.1#dns.test\nLink 2 (eth0): 192.0.2.2:5353 fe80::1%2\n      2001:db8::1\nLink 3 (hub0): 10.8.0.1\nLink 4 (eth1):\n"
	const want = "[192.0.2.1:53 192.0.2.2:5353 [fe80::1%eth0]:53 [2001:db8::1]:53]"
	if got := fmt.Sprint(parseResolvedServers(listing, []string{"hub0"})); got != want {
		t.Errorf("got %s", got)
	}
}
