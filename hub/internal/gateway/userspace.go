package gateway

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"smartvpn/internal/netstack"
	"smartvpn/internal/packet"
)

const (
	dialTimeout = 20 * time.Second
	// hostPoll is how often the host's addresses are read. Only Linux could announce a change.
	hostPoll = 5 * time.Second

	maxTCPFlows, maxTCPFlowsPerSource = 8192, 1024
)

// userspace ends clients' flows in a stack of its own, and makes each anew from
// an ordinary socket. It needs no privilege and changes nothing on the host.
type userspace struct {
	cfg   Config
	stack *netstack.Stack
	host  atomic.Pointer[hostView]
	dial  func(ctx context.Context, network, address string) (net.Conn, error)

	tcp, udp, pings *flowSet

	ctx  context.Context
	stop context.CancelFunc
	// mu orders the start of work against Close.
	mu   sync.Mutex
	work sync.WaitGroup
}

// StartUserspace starts a gateway that forwards TCP, UDP and ping. Nothing on the
// hub's side can open a flow to a client through it. Without NAT it reaches only the hub's host.
func StartUserspace(cfg Config) (Gateway, error) {
	return startUserspace(cfg, (&net.Dialer{Timeout: dialTimeout}).DialContext)
}

func startUserspace(cfg Config, dial func(context.Context, string, string) (net.Conn, error)) (*userspace, error) {
	stack, err := netstack.New(cfg.MTU)
	if err != nil {
		return nil, err
	}
	g := &userspace{
		cfg: cfg, stack: stack, dial: dial,
		tcp:   newFlowSet(maxTCPFlows, maxTCPFlowsPerSource, refuseNew),
		udp:   newFlowSet(maxUDPFlows, maxUDPFlowsPerSource, evictIdlest),
		pings: newFlowSet(maxPings, maxPingsPerSource, refuseNew),
	}
	g.ctx, g.stop = context.WithCancel(context.Background())
	if err := errors.Join(stack.SetAddresses(cfg.Addresses), stack.Intercept(g.forwardTCP, g.forwardUDP), g.lookAtHost()); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	g.work.Go(func() {
		for batch, err := stack.Read(); err == nil; batch, err = stack.Read() {
			cfg.Deliver(batch)
		}
	})
	g.work.Go(g.watchHost)
	return g, nil
}

func (g *userspace) watchHost() {
	ticker := time.NewTicker(hostPoll)
	defer ticker.Stop()
	for {
		select {
		case <-g.ctx.Done():
			return
		case <-ticker.C:
			_ = g.lookAtHost() // The last view holds until the next try.
		}
	}
}

func (g *userspace) lookAtHost() error {
	view, err := readHostView()
	if err != nil {
		return err
	}
	g.host.Store(view)
	if g.cfg.HostAddresses != nil {
		g.cfg.HostAddresses(view.addresses())
	}
	return nil
}

// begin reports whether new work may start. If so, the caller calls g.work.Done.
func (g *userspace) begin() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.work.Add(1)
	return true
}

func (g *userspace) Send(batch []packet.Packet) {
	var h packet.Header
	start := 0
	for i, p := range batch {
		if h.Parse(p) && (h.Proto == packet.TCP || h.Proto == packet.UDP || h.IsICMPError() || g.isHub(h.Dst)) {
			continue
		}
		// The stack would answer a ping for any IPv6 address itself.
		_ = g.stack.Write(batch[start:i]) // It fails only once closed.
		start = i + 1
		if h.IsEchoRequest() && h.Fragment == packet.Whole && h.ChecksumOK(p) {
			g.forwardPing(&h, p)
		}
	}
	_ = g.stack.Write(batch[start:])
}

func (g *userspace) isHub(addr netip.Addr) bool {
	return slices.ContainsFunc(g.cfg.Addresses, func(own netip.Prefix) bool { return own.Addr() == addr })
}

// StandIn tells the router where flows for the hub's VPN address go.
func (g *userspace) StandIn(hub netip.Addr) netip.Addr { return g.host.Load().standIn(hub) }

// clientAt returns the address by which a source's flows are counted.
func (g *userspace) clientAt(source netip.Addr) netip.Addr {
	if g.cfg.ClientAt == nil {
		return source
	}
	return g.cfg.ClientAt(source)
}

// outside returns the address that a flow to dst is made anew to, if any. The
// router has refused loopback already; this is the last step before a socket.
func (g *userspace) outside(dst netip.AddrPort) (netip.AddrPort, bool) {
	host, addr := g.host.Load(), dst.Addr()
	if g.isHub(addr) {
		// The host does not have the VPN address. Loopback is no stand-in: it
		// would expose what listens only there.
		addr = host.standIn(addr)
	}
	management := g.cfg.Management
	switch {
	case !addr.IsGlobalUnicast(), addr.Is4In6(), host.isBroadcast(addr), !g.cfg.NAT && !host.has(addr):
		return netip.AddrPort{}, false
	case dst.Port() == management.Port() && management.Port() != 0 && host.has(addr):
		if addr == management.Addr() || !management.Addr().IsValid() || management.Addr().IsUnspecified() {
			return netip.AddrPort{}, false
		}
	}
	return netip.AddrPortFrom(addr, dst.Port()), true
}

// forwardTCP dials first, so that a client sees a closed port as closed.
func (g *userspace) forwardTCP(request netstack.Request) {
	to, ok := g.outside(request.To)
	if !ok || !g.begin() {
		return
	}
	defer g.work.Done()
	flow := g.tcp.add(g.ctx, g.clientAt(request.From.Addr()))
	if flow == nil {
		return
	}
	defer flow.remove()
	outer, err := g.dial(flow.ctx, "tcp", to.String())
	if err != nil {
		return
	}
	defer outer.Close()
	defer context.AfterFunc(flow.ctx, func() { netstack.Reset(outer) })()
	if inner, err := request.Accept(); err == nil {
		netstack.Relay(inner, outer)
	}
}

func (g *userspace) CheckRoute(network netip.Prefix) error { return g.host.Load().checkRoute(network) }

// The router alone knows the networks behind clients: the host has no way to them.
func (*userspace) AddRoute(netip.Prefix) error    { return nil }
func (*userspace) RemoveRoute(netip.Prefix) error { return nil }

func (*userspace) KeepRules() {}

func (*userspace) Mode() string { return "userspace" }

func (g *userspace) Close() error {
	g.mu.Lock()
	g.stop()
	g.mu.Unlock()
	err := g.stack.Close()
	g.work.Wait()
	return err
}
