//go:build linux

package test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"smartvpn/hub"
	"smartvpn/test/lab"
)

func doctorSite(t *testing.T, options siteOptions) *site {
	t.Helper()
	t.Parallel()
	s := wireSite(t, options)
	s.hub.WriteFile(t, "/etc/resolv.conf", "nameserver 192.0.2.254\n")
	return s
}

// wantFindings runs the doctor and requires exactly these, as "severity id".
func (s *site) wantFindings(t *testing.T, want ...string) []hub.Finding {
	t.Helper()
	result := s.operator().Try(t, s.command("doctor", "--json")...)
	var diagnosis hub.Diagnosis
	if err := json.Unmarshal([]byte(result.Stdout), &diagnosis); err != nil {
		t.Fatalf("%v in %+v", err, result)
	}
	var got []string
	code := 0
	for _, finding := range diagnosis.Findings {
		got = append(got, string(finding.Severity)+" "+finding.ID)
		if finding.Severity == hub.SeverityError {
			code = 1
		}
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) || result.Code != code {
		t.Fatalf("want %q, got exit %d and:\n%s", want, result.Code, result.Stdout)
	}
	return diagnosis.Findings
}

func (s *site) applyFixes(t *testing.T, findings []hub.Finding) {
	t.Helper()
	text := s.operator().Try(t, s.command("doctor")...).Stdout
	for _, finding := range findings {
		for _, command := range finding.Commands {
			if !strings.Contains(text, "    "+command+"\n") {
				t.Errorf("%q is not printed in:\n%s", command, text)
			}
			s.hub.Run(t, "sh", "-ec", command)
		}
	}
}

func (s *site) wantSaidOnce(t *testing.T, text string) {
	t.Helper()
	if output := s.server.Output(); strings.Count(output, text) != 1 {
		t.Errorf("want %q once in:\n%s", text, output)
	}
}

func TestDoctorFindsAHealthyHostHealthyAndChangesNothing(t *testing.T) {
	s := doctorSite(t, siteOptions{})
	before := networkState(t, s.hub.Host)
	s.wantFindings(t)
	if _, err := os.Stat(s.dataDir); err == nil {
		t.Error("the doctor made the data folder")
	}
	wantNetworkState(t, s.hub.Host, before)

	s.serve(t)
	s.wantFindings(t)
	s.server.Stop(t)
	stored := s.hub.Run(t, "sh", "-c", "sha256sum data/*")
	s.wantFindings(t)
	if s.hub.Run(t, "sh", "-c", "sha256sum data/*") != stored {
		t.Error("the doctor changed the data folder")
	}
}

const dockerLikeRules = `
	$ipt -P FORWARD DROP; $ipt -N DOCKER-USER; $ipt -N DOCKER
	$ipt -A FORWARD -j DOCKER-USER; $ipt -A DOCKER-USER -j RETURN
	$ipt -A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
	$ipt -A FORWARD -o docker0 -j DOCKER
	$ipt -A FORWARD -i docker0 ! -o docker0 -j ACCEPT`

const ufwLikeRules = `
	$ipt -P FORWARD DROP; $ipt -P INPUT DROP
	for chain in before-input before-forward not-local user-input; do $ipt -N ufw-$chain; done
	$ipt -A INPUT -j ufw-before-input; $ipt -A FORWARD -j ufw-before-forward
	$ipt -A INPUT -m limit --limit 3/min -m comment --comment "not -j ACCEPT"
	$ipt -A ufw-before-forward -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
	$ipt -A ufw-before-input -i lo -j ACCEPT
	$ipt -A ufw-before-input -p 58 -j ACCEPT
	$ipt -A ufw-before-input -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
	$ipt -A ufw-before-input -m conntrack --ctstate INVALID -j DROP
	$ipt -A ufw-before-input -j ufw-not-local; $ipt -A ufw-before-input -j ufw-user-input
	$ipt -A ufw-not-local -m addrtype --dst-type LOCAL -j RETURN; $ipt -A ufw-not-local -j DROP
	$ipt -A ufw-user-input -p tcp --dport 22 -j ACCEPT
	$ipt -A ufw-user-input -p udp -m multiport --dports 123,8000:9000 -j ACCEPT`

const firewalldLikeRules = `nft -f - <<EOF
table inet zones {
	chain public {
		udp dport { 123, 8000-9000 } ct state { new, untracked } accept
	}
	chain filter_INPUT {
		type filter hook input priority 10
		ct state vmap { established : accept, related : accept, invalid : drop }
		meta l4proto { icmp, ipv6-icmp } accept
		iifname vmap { "lo" : accept, "wan" : jump public }
		reject with icmpx admin-prohibited
	}
	chain filter_FORWARD {
		type filter hook forward priority 10
		ct state { established, related } accept
		ct status dnat accept
		reject with icmpx admin-prohibited
	}
}
EOF`

func TestDoctorOpensFirewalls(t *testing.T) {
	t.Parallel()
	both := func(kind, rules string) string {
		return "for ipt in iptables-" + kind + " ip6tables-" + kind + "; do" + rules + "\ndone"
	}
	docker := []string{"error forward-blocked", "error forward-blocked"}
	zones := []string{"error forward-blocked", "error port-blocked", "error tunnel-blocked"}
	ufw := append([]string{"error forward-blocked", "warning port-blocked", "warning tunnel-blocked"}, zones...)
	for name, c := range map[string]struct {
		rules string
		want  []string
	}{
		"docker":        {both("nft", dockerLikeRules), docker},
		"docker legacy": {both("legacy", dockerLikeRules), docker},
		"ufw":           {both("nft", ufwLikeRules), ufw},
		"ufw legacy":    {both("legacy", ufwLikeRules), ufw},
		"firewalld":     {firewalldLikeRules, zones},
	} {
		t.Run(name, func(t *testing.T) {
			lab.Need(t, "nft", "iptables-nft", "iptables-legacy")
			s := doctorSite(t, siteOptions{})
			s.hub.Run(t, "sh", "-ec", c.rules)
			idle := s.wantFindings(t, c.want...)
			s.serve(t)
			findings := s.wantFindings(t, c.want...)
			for i, finding := range findings {
				if !slices.Equal(finding.Commands, idle[i].Commands) {
					t.Errorf("the fix was %q before the start, and is %q", idle[i].Commands, finding.Commands)
				}
				if finding.ID == "port-blocked" && !strings.HasSuffix(finding.Problem, "to 8443/tcp, 51820/udp") {
					t.Errorf("only 8443/udp is open, but: %s", finding.Problem)
				}
				if finding.Severity == hub.SeverityError {
					s.wantSaidOnce(t, finding.Problem)
					s.wantSaidOnce(t, strings.Join(finding.Commands, " && "))
				}
			}
			d := s.join(t, quic)
			probes := []probe{d.probe(s.printer, printerIP), d.probe(s.printer, printerIP6)}
			for _, p := range probes {
				p.wantBlocked(t)
			}
			s.applyFixes(t, findings)
			for _, p := range probes {
				p.wantEcho(t)
			}
			s.join(t, webSocket).probe(s.printer, printerIP).wantEcho(t)
			s.wantFindings(t)
		})
	}
}

func TestDoctorSeesTheHostChange(t *testing.T) {
	s := doctorSite(t, siteOptions{})
	lab.Need(t, "sysctl")
	s.serve(t)
	p := s.join(t, quic).probe(s.printer, printerIP)
	s.hub.WriteFile(t, "/proc/sys/net/ipv4/ip_forward", "0")
	p.wantBlocked(t)
	s.applyFixes(t, s.wantFindings(t, "error forwarding-off"))
	p.wantEcho(t)
	s.wantFindings(t)

	s.run(t, "client", "create", "branch", "--subnet", "10.100.0.0/24")
	s.wantFindings(t)
	s.hub.AddAddr(t, "lan", "10.100.0.1/25", "10.77.9.1/24")
	s.hub.WriteFile(t, "/etc/resolv.conf", "search example\n")
	want := []string{"error subnet-collision", "error client-subnet-collision", "warning no-resolver"}
	s.wantFindings(t, want...)
	s.server.Stop(t)
	s.wantFindings(t, want...)
}

func TestDoctorBeforeAnyHub(t *testing.T) {
	s := doctorSite(t, siteOptions{})
	s.hub.ListenPacket(t, "udp", ":51820")
	s.wantFindings(t, "error port-in-use")
	s.hub.Run(t, "mount", "-o", "bind,ro", "/proc/sys", "/proc/sys")
	s.wantFindings(t, "error port-in-use", "warning forwarding-off", "warning forwarding-off")
	s.hub.Run(t, "mount", "-t", "tmpfs", "none", "/dev/net")
	s.wantFindings(t, "error port-in-use", "warning no-tun")
	s.user = "nobody"
	s.wantFindings(t, "error port-in-use", "warning no-privilege", "unknown not-checked")
}

func TestDoctorOnEndpointAndCertificate(t *testing.T) {
	s := doctorSite(t, siteOptions{flags: []string{"--endpoint", hubLAN, "--tls-cert", "both.pem", "--tls-key", "both.pem"}})
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	for _, c := range []struct {
		left time.Duration
		want string
	}{{72 * time.Hour, "warning certificate-expiring"}, {-time.Hour, "error certificate-expired"}} {
		template := &x509.Certificate{NotAfter: time.Now().Add(c.left)}
		cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		check(t, err)
		s.hub.WriteFile(t, "both.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))+
			string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
		s.serve(t)
		for _, finding := range s.wantFindings(t, c.want, "warning private-endpoint") {
			s.wantSaidOnce(t, finding.Problem)
		}
		s.server.Stop(t)
		s.wantFindings(t, c.want, "warning private-endpoint")
	}
	s.hub.Run(t, "rm", "both.pem")
	s.wantFindings(t, "error certificate-unusable", "warning private-endpoint")
}

func TestDoctorSaysWhenItIsUnsure(t *testing.T) {
	s := doctorSite(t, siteOptions{})
	lab.Need(t, "nft")
	s.hub.Run(t, "nft", `table inet mine { chain entry { type filter hook input priority 0; ip saddr 198.18.0.0/24 drop; }; }`)
	s.wantFindings(t)
	s.hub.Run(t, "nft", `add rule inet mine entry ip saddr 198.51.100.0/24 accept; add rule inet mine entry iifname wan ip protocol tcp drop`)
	if problem := s.wantFindings(t, "warning port-blocked")[0].Problem; !strings.Contains(problem, "may drop") {
		t.Errorf("some sources are let in, but: %s", problem)
	}
}

func TestDoctorSparesTheUserspaceGateway(t *testing.T) {
	s := doctorSite(t, siteOptions{flags: []string{"--gateway", "userspace"}})
	lab.Need(t, "iptables-nft")
	s.hub.Run(t, "iptables-nft", "-P", "FORWARD", "DROP")
	s.wantFindings(t, "error forward-blocked")
	s.serve(t)
	s.wantFindings(t)
	s.join(t, quic).probe(s.printer, printerIP).wantEcho(t)
}
