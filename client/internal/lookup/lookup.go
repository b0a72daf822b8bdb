// Package lookup resolves names through a tunnel. Call [Host]. Package net's
// resolver will not do, since it reads the host's own files and search domains.
package lookup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
)

const (
	// Each resolver is asked once a round, and has a second longer in the next.
	rounds       = 3
	firstTimeout = time.Second
	// otherFamilyWait is how long one family's addresses wait for the other's.
	otherFamilyWait = time.Second
	udpSize         = 1232
)

// Dial opens a "tcp" or "udp" connection through the tunnel.
type Dial func(ctx context.Context, protocol string, to netip.AddrPort) (net.Conn, error)

type resolver struct {
	dial    Dial
	servers []netip.AddrPort
	search  []string
}

// Host returns the addresses of a name, IPv4 first, or the address that it spells.
// The settings are resolver addresses and search domains, as in a WireGuard file.
// Its errors are of type [*net.DNSError].
func Host(ctx context.Context, dial Dial, settings []string, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.Unmap()}, nil
	}
	if _, ok := dns.IsDomainName(host); !ok || strings.ContainsFunc(host, func(r rune) bool { return r <= ' ' || r > '~' || r == '\\' }) {
		return nil, &net.DNSError{Name: fmt.Sprintf("%q", host), Err: "not a host name", IsNotFound: true}
	}
	r := resolver{dial: dial}
	for _, setting := range settings {
		if addr, err := netip.ParseAddr(setting); err == nil {
			r.servers = append(r.servers, netip.AddrPortFrom(addr.Unmap(), 53))
		} else if domain := strings.Trim(setting, ".~"); domain != "" {
			r.search = append(r.search, domain)
		}
	}
	if len(r.servers) == 0 {
		return nil, &net.DNSError{Name: host, Err: "the hub gave this client no resolver, and the host's is never asked; use an address, or set the hub's --dns"}
	}
	for _, name := range r.candidates(host) {
		addrs, err := r.addresses(ctx, name)
		if len(addrs) > 0 {
			return addrs, nil
		}
		// Going on after a failure could turn the name into another host's.
		if err != nil {
			timeout, ok := errors.AsType[net.Error](err)
			return nil, &net.DNSError{Name: host, Err: err.Error(), UnwrapErr: err, IsTimeout: ok && timeout.Timeout()}
		}
	}
	return nil, &net.DNSError{Name: host, Err: "no such host", IsNotFound: true}
}

// candidates orders the full names to try as resolv.conf does with ndots:1.
func (r resolver) candidates(host string) (names []string) {
	if dns.IsFqdn(host) {
		return []string{host}
	}
	for _, domain := range r.search {
		name := host + "." + domain + "."
		if _, ok := dns.IsDomainName(name); ok {
			names = append(names, name)
		}
	}
	if strings.Contains(host, ".") {
		return slices.Insert(names, 0, host+".")
	}
	return append(names, host+".")
}

func (r resolver) addresses(ctx context.Context, name string) ([]netip.Addr, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var found [2][]netip.Addr
	var failed [2]error
	var asking sync.WaitGroup
	for i, kind := range []uint16{dns.TypeA, dns.TypeAAAA} {
		asking.Go(func() {
			if found[i], failed[i] = r.ask(ctx, name, kind); len(found[i]) > 0 {
				time.AfterFunc(otherFamilyWait, cancel)
			}
		})
	}
	asking.Wait()
	return slices.Concat(found[:]...), cmp.Or(failed[:]...)
}

// ask returns neither addresses nor an error for a name that has none.
func (r resolver) ask(ctx context.Context, name string, kind uint16) (_ []netip.Addr, err error) {
	query := new(dns.Msg).SetQuestion(name, kind).SetEdns0(udpSize, false)
	for round := range rounds {
		timeout := firstTimeout * time.Duration(round+1)
		for _, server := range r.servers {
			var reply *dns.Msg
			if reply, err = r.exchange(ctx, "udp", server, query, timeout); err == nil && reply.Truncated {
				reply, err = r.exchange(ctx, "tcp", server, query, timeout)
			}
			switch {
			case ctx.Err() != nil:
				return nil, ctx.Err()
			case err != nil:
				err = fmt.Errorf("asking %s: %w", server.Addr(), err)
			case reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError:
				return addressesIn(reply), nil
			default:
				err = fmt.Errorf("%s answered %s", server.Addr(), dns.RcodeToString[reply.Rcode])
			}
		}
	}
	return nil, err
}

func (r resolver) exchange(ctx context.Context, protocol string, server netip.AddrPort, query *dns.Msg, timeout time.Duration) (*dns.Msg, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := r.dial(ctx, protocol, server)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	framed := &dns.Conn{Conn: conn, UDPSize: udpSize}
	if err := framed.WriteMsg(query); err != nil {
		return nil, err
	}
	for {
		reply, err := framed.ReadMsg()
		if err != nil || reply.Response && reply.Id == query.Id {
			return reply, err
		}
	}
}

func addressesIn(reply *dns.Msg) (addrs []netip.Addr) {
	for _, record := range reply.Answer {
		var ip net.IP
		switch record := record.(type) {
		case *dns.A:
			ip = record.A
		case *dns.AAAA:
			ip = record.AAAA
		}
		if addr, ok := netip.AddrFromSlice(ip); ok {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs
}
