package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const dnsPort, httpsPort = 53, 443

// checkFirewall walks the hub's kinds of packet through other people's rules.
func (e *examination) checkFirewall(ctx context.Context, host *host, usesTUN bool) {
	hooks, err := readNFTables()
	if err != nil {
		e.notChecked("the firewall", err)
	}
	if errors.Is(err, fs.ErrPermission) {
		return
	}
	for _, family := range []string{"ip", "ip6"} {
		legacy, err := readLegacy(ctx, family)
		if err != nil {
			e.notChecked("the rules of "+family+"tables-legacy", err)
		}
		hooks = append(hooks, legacy...)
	}
	for _, h := range hooks {
		e.checkInput(h, host)
		if usesTUN {
			e.checkForward(h, host)
			e.checkTunnel(h, host)
		}
	}
}

// blocked adds a finding, unless the traffic passes.
func (e *examination) blocked(id string, h hook, passes answer, grave bool, what string, openings ...opening) {
	if passes == yes {
		return
	}
	verb := "drops"
	if passes == perhaps {
		verb = "may drop"
	}
	fix, commands := h.remedy(openings)
	e.add(id, errorIf(grave && passes == no), fmt.Sprintf("%s %s %s", h, verb, what), fix, commands...)
}

// checkForward tries each of the host's networks. One that is closed while the
// way out is open, as a container bridge is, is taken to be closed on purpose.
func (e *examination) checkForward(h hook, host *host) {
	worst, grave := yes, false
	for _, own := range e.Addresses {
		client, best, outward := own.Addr().Next(), no, yes
		exits := host.exits(client.Is6())
		if len(exits) == 0 {
			continue
		}
		for i, exit := range exits {
			target := exit.own.Next()
			if host.leadsOut(exit) {
				target = outsider(client.Is6())
			}
			passes := h.carries(host.tunnel, client, exit.device, target)
			if best = max(best, passes); i == 0 && host.leadsOut(exit) {
				outward = passes
			}
			for _, lan := range e.LANs {
				if lan.Overlaps(exit.prefix) {
					worst = min(worst, h.carries(exit.device, lan.Addr(), host.tunnel, client))
				}
			}
		}
		worst, grave = min(worst, best, outward), grave || best == no
	}
	name := host.tunnel.name
	// The hub's own table still guards what is sent to its device.
	e.blocked(ForwardBlocked, h, worst, grave, "traffic forwarded through "+name+", which cuts clients off from networks beyond this host",
		opening{in: name}, opening{out: name})
}

// carries judges the opening of a connection, and the reply.
func (h hook) carries(in device, source netip.Addr, out device, destination netip.Addr) answer {
	there := probe{is6: source.Is6(), in: in, out: out, source: source, destination: destination, protocol: unix.IPPROTO_TCP, port: httpsPort}
	reply := there
	reply.in, reply.out, reply.source, reply.destination, reply.reply = out, in, destination, source, true
	return min(h.passes(there), h.passes(reply))
}

// outsider is a documentation address, which no rule has a reason to name.
func outsider(is6 bool) netip.Addr {
	if is6 {
		return netip.MustParseAddr("2001:db8:ffff::1")
	}
	return netip.MustParseAddr("203.0.113.255")
}

func (e *examination) checkTunnel(h hook, host *host) {
	passes, grave := yes, false
	for _, own := range e.Addresses {
		p := probe{is6: own.Addr().Is6(), in: host.tunnel, source: own.Addr().Next(), destination: own.Addr(), protocol: unix.IPPROTO_UDP, port: dnsPort}
		result := h.passes(p)
		passes, grave = min(passes, result), grave || result == no && !p.is6 && !e.OtherDNS
	}
	name := host.tunnel.name
	e.blocked(TunnelBlocked, h, passes, grave, "what clients send to this host through "+name+", DNS queries included",
		opening{in: name, protocol: "udp", port: dnsPort}, opening{in: name, protocol: "tcp", port: dnsPort})
}

func (e *examination) checkInput(h hook, host *host) {
	endpoint, _ := netip.ParseAddr(e.Endpoint) // zero for a name, which is taken to have an IPv4 address
	worst, grave := yes, false
	var openings []opening
	var names []string
	for _, port := range e.Ports {
		passes, protocol := yes, byte(unix.IPPROTO_UDP)
		if port.Network == "tcp" {
			protocol = unix.IPPROTO_TCP
		}
		for _, is6 := range []bool{false, true} {
			if entrance, ok := host.entrance(port, endpoint, is6); ok {
				result := h.passes(probe{is6: is6, in: entrance.device, destination: entrance.own, protocol: protocol, port: uint16(port.Number)})
				passes, grave = min(passes, result), grave || result == no && is6 == endpoint.Is6()
			}
		}
		if passes != yes {
			worst = min(worst, passes)
			openings = append(openings, opening{protocol: port.Network, port: port.Number})
			names = append(names, fmt.Sprintf("%d/%s", port.Number, port.Network))
		}
	}
	e.blocked(PortBlocked, h, worst, grave, "clients that connect to "+strings.Join(names, ", "), openings...)
}

// entrance returns where clients arrive for a port, if they do in this family.
func (h *host) entrance(port Port, endpoint netip.Addr, is6 bool) (network, bool) {
	exits := h.exits(is6)
	if bound, err := netip.ParseAddr(port.Host); err == nil && !bound.IsUnspecified() {
		exits = slices.DeleteFunc(exits, func(n network) bool { return n.own != bound })
	}
	if len(exits) == 0 || port.Indirect || port.Number == 0 || port.Host == "localhost" {
		return network{}, false
	}
	return exits[max(0, slices.IndexFunc(exits, func(n network) bool { return n.own == endpoint }))], true
}
