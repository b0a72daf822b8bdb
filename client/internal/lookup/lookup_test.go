package lookup

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// dialZone reaches a resolver at 10.77.0.1, which answers over a pipe.
func dialZone(_ context.Context, protocol string, to netip.AddrPort) (net.Conn, error) {
	if to.String() != "10.77.0.1:53" {
		return nil, syscall.ENETUNREACH
	}
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		conn := &dns.Conn{Conn: far}
		query, err := conn.ReadMsg()
		if err != nil {
			return
		}
		reply, question := new(dns.Msg).SetReply(query), query.Question[0]
		for _, text := range []string{"nas.vpn. AAAA fd00::2", "nas.vpn. A 10.77.0.2", "nas. A 10.9.9.9", "big.vpn. A 10.77.0.3", "sick. A 10.9.9.9"} {
			if record, _ := dns.NewRR(text); record.Header().Name == question.Name && record.Header().Rrtype == question.Qtype {
				reply.Answer = append(reply.Answer, record)
			}
		}
		switch {
		case question.Name == "big.vpn." && protocol == "udp":
			reply.Truncated, reply.Answer = true, nil
		case question.Name == "sick.vpn.":
			reply.Rcode = dns.RcodeServerFailure
		}
		_ = conn.WriteMsg(reply)
	}()
	return near, nil
}

func TestHost(t *testing.T) {
	const usual = "10.77.0.1 vpn"
	for _, c := range []struct{ settings, host, want string }{
		{usual, "nas", "[10.77.0.2 fd00::2]"},
		{usual, "nas.vpn", "[10.77.0.2 fd00::2]"},
		{usual, "nas.", "[10.9.9.9]"},
		{usual, "big", "[10.77.0.3]"},
		{usual, "sick", "SERVFAIL"},
		{usual, "localhost", "no such host"},
		{usual, "a\nb", "not a host name"},
		{usual, strings.Repeat("a", 64), "not a host name"},
		{"10.8.8.8 " + usual, "nas", "[10.77.0.2 fd00::2]"},
		{"10.8.8.8", "nas", "asking 10.8.8.8"},
		{"vpn", "nas", "no resolver"},
		{"", "::ffff:10.0.5.7", "[10.0.5.7]"},
	} {
		if got := fmt.Sprint(Host(t.Context(), dialZone, strings.Fields(c.settings), c.host)); !strings.Contains(got, c.want) {
			t.Errorf("%q with %q: got %s, want %s", c.host, c.settings, got, c.want)
		}
	}
}
