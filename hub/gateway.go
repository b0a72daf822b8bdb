package hub

import (
	"fmt"

	"smartvpn/hub/internal/dns"
	"smartvpn/hub/internal/gateway"
)

const (
	gatewayTUN       = "tun"
	gatewayUserspace = "userspace"
)

func (h *Hub) startGateway(s *settings) (err error) {
	if s.gateway == none {
		return nil
	}
	cfg := gateway.Config{
		Addresses: s.hubAddresses(), MTU: s.mtu, NAT: s.nat, LANs: s.lans, Management: s.adminAddr(), ClientAt: h.router.ClientAt,
		Deliver: h.router.FromGateway, HostAddresses: h.router.SetHostAddrs,
		StateDir: h.dataDir, Logger: h.log,
	}
	var started gateway.Gateway
	if s.gateway != gatewayUserspace {
		started, err = gateway.StartTUN(cfg)
	}
	fallBack := s.gateway == auto && gateway.IsUnavailable(err)
	if fallBack {
		h.warn(fmt.Sprintf("using the userspace gateway, through which this host cannot open connections to clients. The TUN gateway is not to be had: %v", err))
	}
	if fallBack || s.gateway == gatewayUserspace {
		h.warn(userspaceWarnings(s)...)
		started, err = gateway.StartUserspace(cfg)
	}
	if err != nil {
		return fmt.Errorf("gateway: %w", err)
	}
	h.gateway = started
	h.onClose(started.Close)
	h.router.SetGateway(started)
	return nil
}

func userspaceWarnings(s *settings) (warnings []string) {
	if len(s.lans) > 0 {
		warnings = append(warnings, "--lan has no effect on the userspace gateway; use --gateway tun, as root")
	}
	if !s.nat {
		warnings = append(warnings, "with NAT off, the userspace gateway reaches only this host; turn it on, or use --gateway tun, as root")
	}
	return warnings
}

func (h *Hub) startResolver(s *settings) error {
	resolver, err := dns.Start(dns.Config{Addresses: s.hubAddresses(), MTU: s.mtu, Directory: h.router, Deliver: h.router.FromGateway})
	if err != nil {
		return fmt.Errorf("start the resolver: %w", err)
	}
	h.onClose(resolver.Close)
	h.router.SetResolver(resolver)
	return nil
}
