//go:build linux

package test

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"smartvpn/test/lab"
)

// lookUp asks a resolver once, and returns the answer's code and values.
func lookUp(t *testing.T, from *lab.Host, network, server, name string, kind uint16) (string, error) {
	conn, err := from.DialContext(t.Context(), network, net.JoinHostPort(server, "53"))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	client := dns.Client{Timeout: time.Second}
	answer, _, err := client.ExchangeWithConn(new(dns.Msg).SetQuestion(dns.Fqdn(name), kind), &dns.Conn{Conn: conn})
	if err != nil {
		return "", err
	}
	words := []string{dns.RcodeToString[answer.Rcode]}
	for _, record := range answer.Answer {
		words = append(words, dns.Field(record, 1))
	}
	return strings.Join(words, " "), nil
}

func (d *device) wantAnswer(t *testing.T, network, server, name string, kind uint16, want string) {
	t.Helper()
	var got string
	lab.Eventually(t, "an answer for "+name, func() (err error) {
		got, err = lookUp(t, d.Host, network, server, name, kind)
		return err
	})
	if got != want {
		t.Errorf("%s over %s: got %q, want %q", name, network, got, want)
	}
}

// serveOneName runs a resolver on the host's loopback that has one address for every name.
func serveOneName(t *testing.T, host *lab.Host, address string) {
	handler := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		answer := new(dns.Msg).SetReply(query)
		answer.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: query.Question[0].Name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(address)}}
		_ = w.WriteMsg(answer)
	})
	for _, server := range []*dns.Server{{PacketConn: host.ListenPacket(t, "udp", "127.0.0.53:53")}, {Listener: host.Listen(t, "tcp", "127.0.0.53:53")}} {
		server.Handler = handler
		go func() { _ = server.ActivateAndServe() }() // It ends with its socket.
	}
	// The first is dead.
	host.WriteFile(t, "/etc/resolv.conf", "nameserver 127.0.0.54\nnameserver 127.0.0.53\n")
}

func TestHubResolver(t *testing.T) {
	t.Parallel()
	for _, user := range []string{"root", "nobody"} {
		t.Run(user, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, siteOptions{user: user})
			serveOneName(t, s.hub.Host, "192.0.2.80")
			eachTransport(t, func(t *testing.T, via transport) {
				peer := s.join(t, quic, "--tag", string(via))
				d := s.join(t, via, "--allow-to", "tag:"+string(via)+":22/tcp")
				name := strings.ToUpper(peer.name) + ".hub.internal"
				reverse, err := dns.ReverseAddr(peer.ip6)
				check(t, err)
				for _, network := range []string{"udp", "tcp"} {
					d.wantAnswer(t, network, hubVPN, name, dns.TypeA, "NOERROR "+peer.ip)
					d.wantAnswer(t, network, d.hubVPN6(), name, dns.TypeAAAA, "NOERROR "+peer.ip6)
					d.wantAnswer(t, network, hubVPN, "www.example.org", dns.TypeA, "NOERROR 192.0.2.80")
				}
				d.wantAnswer(t, "udp", hubVPN, reverse, dns.TypePTR, "NOERROR "+peer.name+".hub.internal.")
				d.wantAnswer(t, "udp", hubVPN, name, dns.TypeMX, "NOERROR")
				d.wantAnswer(t, "udp", hubVPN, "nobody.hub.internal", dns.TypeA, "NXDOMAIN")

				peer.manage(t, "update", "--tag", "")
				d.wantAnswer(t, "udp", hubVPN, name, dns.TypeA, "NXDOMAIN")
				d.wantAnswer(t, "udp", hubVPN, reverse, dns.TypePTR, "NXDOMAIN")

				d.manage(t, "update", "--deny-to", hubVPN+":53")
				if got, err := lookUp(t, d.Host, "udp", hubVPN, "www.example.org", dns.TypeA); err == nil {
					t.Errorf("a deny rule let %q through", got)
				}
				if conf := s.run(t, "client", "export", d.name, "--format", "wireguard"); strings.Contains(conf, "DNS") {
					t.Errorf("a client that may not use the resolver is told to:\n%s", conf)
				}
			})
		})
	}
}

func TestResolverAnswersOnlyInsideTheTunnel(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	d := s.join(t, wgQuick)
	if got := d.Run(t, "getent", "ahostsv4", d.name); !strings.HasPrefix(got, d.ip+" ") {
		t.Errorf("the system's resolver gives %q for the client's bare name", got)
	}
	s.printer.Run(t, "ip", "route", "add", hubVPN, "via", hubLAN)
	s.printer.probe(s.hub, hubLAN).wantEcho(t)
	for _, server := range []string{hubLAN, hubVPN} {
		for _, network := range []string{"udp", "tcp"} {
			if got, err := lookUp(t, s.printer.Host, network, server, "hub.internal", dns.TypeA); err == nil {
				t.Errorf("%s answered %q to the LAN over %s", server, got, network)
			}
		}
	}
}
