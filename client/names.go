package client

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"smartvpn/internal/hostnet"
)

// lookupPatience is how long a look-up may take when an earlier answer is at hand.
const lookupPatience = time.Second

// resolverHeadStart is how long a DNS server has before the next is asked too.
const resolverHeadStart = 250 * time.Millisecond

// hubNames remembers the hub's addresses. While a full tunnel is down, a local
// resolver's own queries go into it and are lost.
type hubNames struct {
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)

	mu    sync.Mutex
	known map[string][]netip.Addr
}

func newHubNames(control socketControl) *hubNames {
	names := &hubNames{lookup: (&net.Resolver{PreferGo: true}).LookupNetIP, known: map[string][]netip.Addr{}}
	if control != nil {
		names.lookup = func(ctx context.Context, network, host string) ([]netip.Addr, error) {
			if addr, err := netip.ParseAddr(host); err == nil {
				return []netip.Addr{addr}, nil
			}
			return firstAnswer(ctx, outsideResolvers(control, hostnet.SystemResolvers()), network, host)
		}
	}
	return names
}

// outsideResolvers ask the host's own servers, on sockets that stay out of the
// tunnel. The servers that the host is set to use may be the hub's by now.
func outsideResolvers(control socketControl, servers []netip.AddrPort) (resolvers []*net.Resolver) {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&net.Dialer{Control: control}).DialContext(ctx, network, address)
		if err == nil {
			// Go would otherwise wait out the timeout of a query that nobody wants.
			context.AfterFunc(ctx, func() {
				if errors.Is(ctx.Err(), context.Canceled) {
					_ = conn.Close()
				}
			})
		}
		return conn, err
	}
	for _, server := range servers {
		resolvers = append(resolvers, &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return dial(ctx, network, server.String())
		}})
	}
	// A local stub may know a way that we do not, such as DNS over TLS.
	return append(resolvers, &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
		if server, err := netip.ParseAddrPort(address); len(servers) > 0 && (err != nil || !server.Addr().IsLoopback()) {
			return nil, errors.New("not a local resolver")
		}
		return dial(ctx, network, address)
	}})
}

// firstAnswer starts each resolver when the one before has failed or is slow.
// If all fail, the error is the first one's.
func firstAnswer(ctx context.Context, resolvers []*net.Resolver, network, host string) ([]netip.Addr, error) {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan []netip.Addr, len(resolvers))
	errs := make([]error, len(resolvers))
	for started, failed := 0, 0; failed < len(resolvers); {
		var slow <-chan time.Time
		if i := started; i < len(resolvers) {
			asking.Go(func() {
				var found []netip.Addr
				found, errs[i] = resolvers[i].LookupNetIP(ctx, network, host)
				answers <- found
			})
			started, slow = i+1, time.After(resolverHeadStart)
		}
		select {
		case found := <-answers:
			if len(found) > 0 {
				return found, nil
			}
			failed++
		case <-slow:
		}
	}
	// Go names the server that it meant to ask, which is not the one that was asked.
	if failure := new(net.DNSError); errors.As(errs[0], &failure) {
		unnamed := *failure
		unnamed.Server = ""
		return nil, &unnamed
	}
	return nil, errs[0]
}

func (h *hubNames) resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	h.mu.Lock()
	known := h.known[host]
	h.mu.Unlock()
	if known != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, lookupPatience)
		defer cancel()
	}
	found, err := h.lookup(ctx, "ip", host)
	if err != nil {
		if known != nil {
			return slices.Clone(known), nil
		}
		return nil, err
	}
	for i, addr := range found {
		found[i] = addr.Unmap()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.known[host] = slices.Clone(found)
	return found, nil
}
