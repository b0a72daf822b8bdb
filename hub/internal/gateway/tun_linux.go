package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"sync"

	"smartvpn/internal/hostnet"
	"smartvpn/internal/packet"
)

type tunGateway struct {
	cfg          Config
	tun          *hostnet.TUN
	host         *host
	stopWatching func()
	reading      sync.WaitGroup

	// mu keeps route changes from using the TUN while it closes.
	mu        sync.Mutex
	closed    bool
	keepRules bool
}

// StartTUN starts the gateway that uses the kernel's forwarding and NAT. Where
// no TUN can be had, the error is a *hostnet.UnavailableError.
func StartTUN(cfg Config) (Gateway, error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	tun, err := hostnet.OpenTUN(cfg.MTU)
	if err != nil {
		return nil, err
	}
	g := &tunGateway{cfg: cfg, tun: tun}
	if err := g.start(); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	g.reading.Go(g.read)
	return g, nil
}

func (g *tunGateway) start() (err error) {
	for _, address := range g.cfg.Addresses {
		if address.Addr().Is6() && !g.tun.HasIPv6() {
			g.cfg.Logger.Warn("IPv6 is off on this host, so the gateway carries IPv4 only")
		} else if err := g.checkCollision(address.Masked()); err != nil {
			return fmt.Errorf("the VPN's subnet %w; give the hub another subnet", err)
		}
	}
	if g.host, err = openHost(g.cfg, g.tun); err != nil {
		return err
	}
	if err := g.tun.SetAddresses(g.cfg.Addresses); err != nil {
		return err
	}
	if g.cfg.HostAddresses != nil {
		g.stopWatching, err = hostnet.WatchAddresses(g.cfg.HostAddresses)
	}
	return err
}

func (g *tunGateway) read() {
	for {
		batch, err := g.tun.Read()
		if err != nil {
			if !errors.Is(err, os.ErrClosed) {
				g.cfg.Logger.Error("the gateway's device has failed; restart the hub", "error", err)
			}
			return
		}
		g.cfg.Deliver(batch)
	}
}

func (g *tunGateway) Mode() string { return "tun" }

func (g *tunGateway) Send(batch []packet.Packet) {
	_ = g.tun.Write(batch) // fails only after Close
}

func (g *tunGateway) CheckRoute(network netip.Prefix) error {
	return g.whileOpen(func() error { return g.checkRoute(network) })
}

func (g *tunGateway) AddRoute(network netip.Prefix) error {
	return g.whileOpen(func() error {
		if err := g.checkRoute(network); err != nil {
			return err
		}
		return g.tun.AddRoute(network)
	})
}

func (g *tunGateway) RemoveRoute(network netip.Prefix) error {
	return g.whileOpen(func() error { return g.tun.RemoveRoute(network) })
}

func (g *tunGateway) whileOpen(do func() error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return errors.New("the gateway is closed")
	}
	return do()
}

func (g *tunGateway) checkRoute(network netip.Prefix) error {
	if network.Bits() <= 1 {
		return fmt.Errorf("subnet %s would take over the default route of the hub's host; name the networks behind the client", network)
	}
	if err := g.checkCollision(network.Masked()); err != nil {
		return fmt.Errorf("subnet %w; narrow or renumber the network behind the client", err)
	}
	return nil
}

// checkCollision refuses a network that overlaps one the host is attached to,
// or that the host already routes elsewhere. A part of a wider route is free to
// take, as any network is a part of the default route.
func (g *tunGateway) checkCollision(network netip.Prefix) error {
	others, err := g.tun.OtherNetworks()
	if err != nil {
		return fmt.Errorf("%s cannot be checked: %w", network, err)
	}
	for _, other := range others {
		if other.Prefix.Overlaps(network) && (other.Attached || other.Prefix.Bits() >= network.Bits()) {
			return fmt.Errorf("%s overlaps %s, which the hub's host already reaches%s", network, other.Prefix, g.onDevice(other.LinkIndex))
		}
	}
	return nil
}

func (g *tunGateway) onDevice(index int) string {
	links, _ := g.tun.Links()
	for _, link := range links {
		if link.Attrs().Index == index {
			return " on " + link.Attrs().Name
		}
	}
	return ""
}

func (g *tunGateway) KeepRules() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.keepRules = true
}

func (g *tunGateway) Close() (err error) {
	g.mu.Lock()
	wasClosed, keepRules := g.closed, g.keepRules
	g.closed = true
	g.mu.Unlock()
	if wasClosed {
		return nil
	}
	if g.stopWatching != nil {
		g.stopWatching()
	}
	if g.host != nil {
		err = g.host.close(keepRules)
	}
	err = errors.Join(err, g.tun.Close())
	g.reading.Wait()
	return err
}
