package dns

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
)

const (
	resolvConf = "/etc/resolv.conf"
	// rereadEvery is how soon a change of the host's resolvers is noticed.
	rereadEvery = 2 * time.Second
	// tryTimeout leaves time for a second resolver within an asker's five seconds.
	tryTimeout = 2 * time.Second

	maxForwarded, maxForwardedPerAsker = 2048, 128
)

// hostResolvers returns none where the host names none.
func hostResolvers() (resolvers []netip.AddrPort) {
	config, err := dns.ClientConfigFromFile(resolvConf)
	if err != nil {
		return nil
	}
	for _, server := range config.Servers {
		if addr, err := netip.ParseAddr(server); err == nil {
			resolvers = append(resolvers, netip.AddrPortFrom(addr, Port))
		}
	}
	return resolvers
}

// upstream forwards queries, a bounded number at a time.
type upstream struct {
	list func() []netip.AddrPort
	own  []netip.Prefix

	mu        sync.Mutex
	resolvers []netip.AddrPort
	listed    time.Time
	// preferred answered last, so a dead first resolver does not slow every query.
	preferred netip.AddrPort
	total     int
	byAsker   map[netip.Addr]int
}

func newUpstream(list func() []netip.AddrPort, own []netip.Prefix) *upstream {
	return &upstream{list: list, own: own, byAsker: map[netip.Addr]int{}}
}

// begin returns the resolvers in the order to try, and whether there is room for a query.
func (u *upstream) begin(asker netip.Addr) ([]netip.AddrPort, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.total >= maxForwarded || u.byAsker[asker] >= maxForwardedPerAsker {
		return nil, false
	}
	u.total++
	u.byAsker[asker]++
	if time.Since(u.listed) > rereadEvery {
		// A host that is its own hub's client lists this very resolver.
		u.resolvers, u.listed = slices.DeleteFunc(u.list(), func(resolver netip.AddrPort) bool {
			return slices.ContainsFunc(u.own, func(own netip.Prefix) bool { return own.Addr() == resolver.Addr() })
		}), time.Now()
	}
	first := max(slices.Index(u.resolvers, u.preferred), 0)
	return slices.Concat(u.resolvers[first:], u.resolvers[:first]), true
}

func (u *upstream) end(asker netip.Addr, answeredBy netip.AddrPort) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.total--
	if u.byAsker[asker]--; u.byAsker[asker] == 0 {
		delete(u.byAsker, asker)
	}
	if answeredBy.IsValid() {
		u.preferred = answeredBy
	}
}

// ask always returns an answer to query, if only a failure.
func (u *upstream) ask(ctx context.Context, asker netip.Addr, network string, query *dns.Msg) *dns.Msg {
	failure := new(dns.Msg).SetRcode(query, dns.RcodeServerFailure)
	resolvers, ok := u.begin(asker)
	if !ok {
		return failure
	}
	var answeredBy netip.AddrPort
	defer func() { u.end(asker, answeredBy) }()

	forwarded := query.Copy()
	forwarded.Id = dns.Id()
	for _, resolver := range resolvers {
		answer, err := exchange(ctx, network, resolver, forwarded)
		if err != nil {
			continue
		}
		if answer.Id = query.Id; answer.Rcode != dns.RcodeServerFailure && answer.Rcode != dns.RcodeRefused {
			answeredBy = resolver
			return answer
		}
		failure = answer
	}
	return failure
}

func exchange(ctx context.Context, network string, resolver netip.AddrPort, query *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: network, Timeout: tryTimeout}
	conn, err := client.DialContext(ctx, resolver.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	answer, _, err := client.ExchangeWithConnContext(ctx, query, conn)
	return answer, err
}
