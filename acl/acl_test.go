package acl

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"smartvpn/internal/packet"
)

func TestRulesHaveOneSpelling(t *testing.T) {
	for text, want := range map[string]string{
		"10.0.5.0/24":            "10.0.5.0/24",
		" 10.0.5.7/24 ":          "10.0.5.0/24",
		"10.0.5.7/32:443/TCP":    "10.0.5.7:443/tcp",
		"10.0.0.0/8:8000-8100":   "10.0.0.0/8:8000-8100",
		"[FD00::/64]:22/tcp":     "[fd00::/64]:22/tcp",
		"[fd00::1]":              "fd00::1",
		"fd00::/64/udp":          "fd00::/64/udp",
		"::ffff:10.0.5.9":        "10.0.5.9",
		"10.0.5.7/icmp":          "10.0.5.7/icmp",
		"Tag:Servers:22-22/tcp":  "tag:servers:22/tcp",
		"tag:Серверы":            "tag:серверы",
		"NONE":                   "none",
		"0.0.0.0/0:1-65535/udp":  "0.0.0.0/0:1-65535/udp",
		"[::ffff:10.0.0.0/104]:": "",
	} {
		rule, err := ParseRule(text)
		if want == "" {
			if err == nil {
				t.Errorf("%q was accepted", text)
			}
			continue
		}
		if err != nil || rule.String() != want {
			t.Errorf("%q reads as %q, %v; want %q", text, rule, err, want)
		}
		if again, err := ParseRule(want); err != nil || again != rule {
			t.Errorf("%q does not read back: %v", want, err)
		}
	}
}

func TestBadListsNameTheCause(t *testing.T) {
	to := func(rules ...string) Lists { return Lists{AllowedTo: rules} }
	for _, test := range []struct {
		lists Lists
		want  string
	}{
		{to(""), "not an IP address"},
		{to("10.0.5.0/33"), "10.0.5.0/33"},
		{to("010.0.5.1"), "not an IP address"},
		{to("example.org"), "not an IP address"},
		{to("fe80::1%eth0"), "not an IP address"},
		{to("10.0.5.1:0"), "not a port"},
		{to("10.0.5.1:65536"), "not a port"},
		{to("10.0.5.1:90-80"), "rising range"},
		{to("10.0.5.1:22/sctp"), "unknown protocol"},
		{to("10.0.5.1:22/icmp"), "no ports"},
		{to("tag:"), "1 to 64"},
		{to("tag:a b"), "only letters"},
		{to("none", "10.0.5.1"), "beside other rules"},
		{to(strings.Repeat("1", 600)), "longer than"},
		{Lists{NotAllowedTo: []string{"none"}}, "notAllowedTo: "},
		{Lists{AllowedFrom: []string{"tag:a"}}, "allowedFrom: "},
		{Lists{NotAllowedFrom: make([]string, MaxRules+1)}, "10,000"},
	} {
		if _, err := Compile(test.lists); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%.80v: got %v, want an error with %q", test.lists, err, test.want)
		}
	}
}

func TestFrom(t *testing.T) {
	policy := mustCompile(t, Lists{AllowedFrom: []string{"203.0.113.9", "203.0.113.0/24"}, NotAllowedFrom: []string{"203.0.113.8/29"}})
	for addr, want := range map[string]Outcome{
		"203.0.113.1": Allowed, "::ffff:203.0.113.1": Allowed, "203.0.113.9": Denied, "198.51.100.1": NotListed, "2001:db8::5": NotListed,
	} {
		if got := policy.From(netip.MustParseAddr(addr)); got.Outcome != want {
			t.Errorf("from %s: %v, want %v", addr, got, want)
		}
	}
	if mustCompile(t, Lists{NotAllowedFrom: []string{"203.0.113.9"}}).From(netip.Addr{}).Outcome == Allowed {
		t.Error("an unknown address passed a deny list")
	}
}

func mustCompile(t testing.TB, lists Lists) *Policy {
	t.Helper()
	policy, err := Compile(lists)
	if err != nil {
		t.Fatal(err)
	}
	return policy
}

// covers is the meaning of a rule, written as plainly as can be.
func covers(r Rule, t Target) bool {
	proto := t.Proto
	if proto == packet.ICMPv6 {
		proto = packet.ICMP
	}
	place := r.prefix.Contains(t.Addr) || r.prefix.Contains(t.Twin) || r.tag != "" && slices.Contains(t.Tags, r.tag)
	port := r.firstPort == 0 || (proto == packet.TCP || proto == packet.UDP) && r.firstPort <= t.Port && t.Port <= r.lastPort
	return place && port && (r.proto == 0 || r.proto == proto)
}

// Small ranges make rules nest and overlap often.
func randomAddr(rng *rand.Rand, v6 bool) netip.Addr {
	if v6 {
		return netip.AddrFrom16([16]byte{0xfd, 14: byte(rng.IntN(4)), 15: byte(rng.IntN(64))})
	}
	return netip.AddrFrom4([4]byte{10, 0, byte(rng.IntN(4)), byte(rng.IntN(64))})
}

func randomRules(rng *rand.Rand, most int) (rules []Rule, texts []string) {
	for range rng.IntN(most) {
		addr := randomAddr(rng, rng.IntN(3) == 0)
		rule := Rule{prefix: netip.PrefixFrom(addr, addr.BitLen()-rng.IntN(11)).Masked()}
		if rng.IntN(6) == 0 {
			rule = Rule{tag: fmt.Sprint("t", rng.IntN(5))}
		}
		rule.proto = []uint8{0, 0, packet.TCP, packet.UDP, packet.ICMP}[rng.IntN(5)]
		if rule.proto != packet.ICMP && rng.IntN(4) > 0 {
			rule.firstPort = uint16(1 + rng.IntN(30))
			rule.lastPort = rule.firstPort + uint16(rng.IntN(8))
		}
		rules, texts = append(rules, rule), append(texts, rule.String())
	}
	return rules, texts
}

func TestCompiledAgreesWithNaive(t *testing.T) {
	seen := map[Outcome]int{}
	for seed := range uint64(400) {
		rng := rand.New(rand.NewPCG(seed, 1))
		allow, allowTexts := randomRules(rng, 60)
		deny, denyTexts := randomRules(rng, 15)
		policy := mustCompile(t, Lists{AllowedTo: allowTexts, NotAllowedTo: denyTexts})
		for range 250 {
			v6 := rng.IntN(2) == 0
			target := Target{
				Addr:  randomAddr(rng, v6),
				Proto: []uint8{packet.TCP, packet.UDP, packet.ICMP, packet.ICMPv6, 47}[rng.IntN(5)],
				Port:  uint16(rng.IntN(40)),
			}
			if rng.IntN(3) == 0 {
				target.Twin, target.Tags = randomAddr(rng, !v6), []string{fmt.Sprint("t", rng.IntN(7))}
			}
			hit := func(r Rule) bool { return covers(r, target) }
			want := NotListed
			if slices.ContainsFunc(deny, hit) {
				want = Denied
			} else if len(allow) == 0 || slices.ContainsFunc(allow, hit) {
				want = Allowed
			}
			got := policy.To(&target)
			if got.Outcome != want {
				t.Fatalf("seed %d, %+v: got %+v, want outcome %d", seed, target, got, want)
			}
			if rule, err := ParseRule(got.Rule); got.Rule != "" && (err != nil || !hit(rule)) {
				t.Fatalf("seed %d: the reason %q does not cover %+v", seed, got.Rule, target)
			}
			seen[want]++
		}
	}
	if seen[Allowed] < 5000 || seen[Denied] < 5000 || seen[NotListed] < 5000 {
		t.Errorf("the random cases are lopsided: %v", seen)
	}
}

func TestVerdictsDoNotAllocate(t *testing.T) {
	policy := mustCompile(t, Lists{AllowedTo: []string{"10.0.0.0/8:443", "tag:a"}, NotAllowedTo: []string{"10.0.0.9"}, AllowedFrom: []string{"::/0"}})
	target := Target{Addr: netip.MustParseAddr("10.0.0.1"), Tags: []string{"a"}, Proto: packet.TCP, Port: 80}
	if n := testing.AllocsPerRun(100, func() { policy.To(&target); policy.From(target.Addr) }); n != 0 {
		t.Errorf("%v allocations a verdict", n)
	}
}

func TestReachesAgreesWithTryingEveryPort(t *testing.T) {
	seen := map[bool]int{}
	for seed := range uint64(2000) {
		rng := rand.New(rand.NewPCG(seed, 2))
		_, allow := randomRules(rng, 12)
		_, deny := randomRules(rng, 40)
		policy := mustCompile(t, Lists{AllowedTo: allow, NotAllowedTo: deny})
		target := Target{Addr: randomAddr(rng, false), Twin: randomAddr(rng, true), Tags: []string{"t1"}}
		want := false
		for _, target.Proto = range []uint8{packet.ICMP, packet.TCP, packet.UDP} {
			for target.Port = 1; target.Port < 50; target.Port++ { // No rule names a higher one.
				want = want || policy.To(&target).Outcome == Allowed
			}
		}
		if seen[want]++; policy.Reaches(target) != want {
			t.Fatalf("seed %d: want %v for allow %v, deny %v", seed, want, allow, deny)
		}
	}
	if seen[true] < 200 || seen[false] < 200 {
		t.Errorf("the random cases are lopsided: %v", seen)
	}
}
