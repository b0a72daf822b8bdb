//go:build darwin || windows

package hostnet

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.zx2c4.com/wireguard/tun"

	"smartvpn/internal/hostnet/plan"
	"smartvpn/internal/packet"
)

const (
	headroom   = 4 // for the address family, which macOS puts before a packet
	maxPacket  = 65535
	minIPv6MTU = 1280
)

// TUN is a network device of our own. It lasts until Close or the end of the process.
type TUN struct {
	device   tun.Device
	name     string
	index    int
	commands commands
	hasIPv6  bool
	mtu      atomic.Int64
	closed   atomic.Bool

	in    [1][]byte
	sizes [1]int
	batch [1]packet.Packet

	writeMu sync.Mutex
	out     [1][]byte

	addressMu sync.Mutex
	addresses plan.Installed
	subnets   []netip.Prefix
}

// OpenTUN creates a TUN under a free name and brings it up. Where it may not,
// the error is an *UnavailableError.
func OpenTUN(mtu int) (*TUN, error) {
	t := &TUN{addresses: plan.Installed{}}
	t.in[0], t.out[0] = make([]byte, headroom+maxPacket), make([]byte, headroom+maxPacket)
	if err := t.create(mtu); err != nil {
		return nil, err
	}
	go func() {
		// The device stalls if nobody takes its events. Close ends them.
		for open := true; open; {
			_, open = <-t.device.Events()
		}
	}()
	if err := t.SetMTU(mtu); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

// Name returns the device's name.
func (t *TUN) Name() string { return t.name }

// Read waits for packets, which are valid until the next call. It serves one
// goroutine. After Close it returns os.ErrClosed.
func (t *TUN) Read() ([]packet.Packet, error) {
	for {
		n, err := t.device.Read(t.in[:], t.sizes[:], headroom)
		switch {
		case t.closed.Load():
			return nil, os.ErrClosed
		case err != nil:
			return nil, err
		case n > 0 && t.sizes[0] > 0:
			t.batch[0] = packet.Packet{Data: t.in[0][headroom:][:t.sizes[0]]}
			return t.batch[:], nil
		}
	}
}

// Write hands packets to the host, and serves concurrent callers. A packet that
// the host refuses is lost, as on any link; the only error is os.ErrClosed.
func (t *TUN) Write(batch []packet.Packet) error {
	t.writeMu.Lock()
	defer t.writeMu.Unlock()
	if t.closed.Load() {
		return os.ErrClosed
	}
	buffer := t.out[0][:headroom+maxPacket]
	for _, p := range batch {
		for pieces := packet.Cut(p); pieces.NextLen() > 0 && pieces.NextLen() <= maxPacket; {
			size := copy(buffer[headroom:], pieces.Next(buffer[headroom:]).Data)
			t.out[0] = buffer[:headroom+size]
			_, _ = t.device.Write(t.out[:], headroom)
		}
	}
	return nil
}

// Close removes the device with its addresses and routes, and unblocks Read.
func (t *TUN) Close() error {
	t.closed.Store(true)
	return t.device.Close()
}

// HasIPv6 reports whether the device takes IPv6 addresses and routes; if not, they are skipped.
func (t *TUN) HasIPv6() bool { return t.hasIPv6 && t.mtu.Load() >= minIPv6MTU }

// SetMTU changes the device's MTU.
func (t *TUN) SetMTU(mtu int) error {
	if t.mtu.Load() == int64(mtu) {
		return nil
	}
	if err := run(t.commands.MTU(mtu, t.hasIPv6 && mtu >= minIPv6MTU)...); err != nil {
		return err
	}
	t.mtu.Store(int64(mtu))
	return nil
}

// SetAddresses replaces the device's addresses. The next TunnelRoutes.Set routes their subnets.
func (t *TUN) SetAddresses(addresses []netip.Prefix) error {
	t.addressMu.Lock()
	defer t.addressMu.Unlock()
	addresses = t.carried(addresses)
	t.subnets = slices.DeleteFunc(slices.Clone(addresses), netip.Prefix.IsSingleIP)
	for i, address := range addresses {
		addresses[i] = netip.PrefixFrom(address.Addr(), address.Addr().BitLen())
	}
	return t.addresses.Replace(addresses,
		func(p netip.Prefix) error { return run(t.commands.AddAddress(p.Addr())) },
		func(p netip.Prefix) error { return run(t.commands.RemoveAddress(p.Addr())) })
}

func (t *TUN) carried(prefixes []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return p.Addr().Is6() && !t.HasIPv6() })
}

// TunnelRoutes sends a client's traffic into its TUN, sparing sockets that
// MarkSocket marked. The routes vanish with the device, even after a crash.
type TunnelRoutes struct {
	tun *TUN

	mu     sync.Mutex
	routes plan.Installed // nil once closed
}

// NewTunnelRoutes starts with no routes.
func NewTunnelRoutes(tun *TUN) (*TunnelRoutes, error) {
	return &TunnelRoutes{tun: tun, routes: plan.Installed{}}, nil
}

// Set replaces the routes. Traffic that both sets cover never leaves the tunnel meanwhile.
func (r *TunnelRoutes) Set(networks []netip.Prefix) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.routes == nil {
		return errors.New("the tunnel's routes are closed")
	}
	table, err := routingTable()
	if err != nil {
		return err
	}
	r.tun.addressMu.Lock()
	networks = slices.Concat(networks, r.tun.subnets)
	r.tun.addressMu.Unlock()
	return r.routes.Replace(plan.Routes(r.tun.carried(networks), table, r.tun.index),
		func(p netip.Prefix) error { return run(r.tun.commands.AddRoute(p)) },
		func(p netip.Prefix) error { return run(r.tun.commands.RemoveRoute(p)) })
}

// Close ends changes. Closing the TUN then removes the routes.
func (r *TunnelRoutes) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.routes = nil
	return nil
}
