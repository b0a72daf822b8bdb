package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"smartvpn/hub/internal/api"
	"smartvpn/internal/textfile"
)

const (
	modeTUN  = "tun"
	modeAuto = "auto"
	modeNone = "none"
)

func (e *examination) checkHost(ctx context.Context) {
	usesTUN := e.Gateway == modeTUN
	if !e.Serving && (usesTUN || e.Gateway == modeAuto) {
		usesTUN = e.checkTUN()
	}
	if usesTUN {
		e.checkForwarding()
	}
	e.checkResolver()
	host, err := readHost(e.Hub)
	if err != nil {
		e.notChecked("the host's networks and firewall", err)
		return
	}
	if e.Gateway != modeNone {
		e.checkCollisions(host, usesTUN)
	}
	e.checkFirewall(ctx, host, usesTUN)
}

// checkTUN reports whether a hub started by this user could make a device.
func (e *examination) checkTUN() bool {
	severity, outcome := api.SeverityError, "so the hub cannot start with --gateway tun"
	if e.Gateway == modeAuto {
		severity, outcome = api.SeverityWarning, "so the hub will use the slower userspace gateway, which carries only TCP, UDP and ping"
	}
	var capabilities [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &capabilities[0])
	if err == nil && capabilities[0].Effective&(1<<unix.CAP_NET_ADMIN) == 0 {
		e.add(NoPrivilege, severity, "this user lacks CAP_NET_ADMIN, "+outcome,
			"run the hub as root, or give its container --cap-add NET_ADMIN")
		return false
	}
	// Opening the file makes no device.
	file, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		e.add(NoTUN, severity, fmt.Sprintf("there is no TUN device (%v), %s", err, outcome),
			"give a container --device /dev/net/tun; on a host, load the driver", "modprobe tun")
		return false
	}
	_ = file.Close()
	return true
}

// checkForwarding is silent on a switch that the hub will turn on by itself.
func (e *examination) checkForwarding() {
	for _, address := range e.Addresses {
		key := "net/ipv4/ip_forward"
		if address.Addr().Is6() {
			key = "net/ipv6/conf/all/forwarding"
			if off, err := os.ReadFile("/proc/sys/net/ipv6/conf/default/disable_ipv6"); err != nil || strings.TrimSpace(string(off)) != "0" {
				continue
			}
		}
		name, path := strings.ReplaceAll(key, "/", "."), "/proc/sys/"+key
		value, err := os.ReadFile(path)
		switch {
		case err != nil:
			e.notChecked(name, err)
		case strings.TrimSpace(string(value)) != "0":
		case e.Serving:
			e.add(ForwardingOff, api.SeverityError, name+" was turned off after the hub started, so clients reach nothing beyond this host",
				"remove what turns it off, often a line in /etc/sysctl.conf or /etc/sysctl.d, and turn it on", "sysctl -w "+name+"=1")
		case unix.Access(path, unix.W_OK) != nil:
			e.add(ForwardingOff, errorIf(e.Gateway == modeTUN), name+" is off and the hub cannot turn it on, which the TUN gateway needs",
				"start a container with --sysctl "+name+"=1, use --gateway userspace, or turn it on as root", "sysctl -w "+name+"=1")
		}
	}
}

func (e *examination) checkCollisions(host *host, usesTUN bool) {
	for _, address := range e.Addresses {
		subnet, flag := address.Masked(), "--subnet"
		if subnet.Addr().Is6() {
			flag = "--subnet6"
		}
		if other, found := host.collision(subnet); found {
			e.add(SubnetCollision, errorIf(usesTUN), fmt.Sprintf("the VPN's subnet %s overlaps %s, which this host reaches on %q", subnet, other.prefix, other.device),
				fmt.Sprintf("renumber that network, or move the VPN with hub serve %s %s and hand out new configs", flag, host.freeSubnet(subnet)))
		}
	}
	for _, site := range e.Sites {
		if other, found := host.collision(site.Network); found {
			e.add(ClientCollision, errorIf(usesTUN),
				fmt.Sprintf("the subnet %s behind client %q overlaps %s, which this host reaches on %q", site.Network, site.Client, other.prefix, other.device),
				"renumber one of the two networks, or narrow the client's with hub client update NAME --subnet CIDR")
		}
	}
}

// checkResolver asks the routing table, and no server.
func (e *examination) checkResolver() {
	text, err := textfile.Read("/etc/resolv.conf")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		e.notChecked("the host's resolvers", err)
		return
	}
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == "nameserver" {
			if addr, err := netip.ParseAddr(fields[1]); err == nil && isReachable(addr) && !e.isOwn(addr) {
				return
			}
		}
	}
	e.add(NoResolver, api.SeverityWarning, "/etc/resolv.conf names no resolver that this host has a route to, so the hub cannot look up outside names for clients",
		"add a line 'nameserver ADDRESS' to /etc/resolv.conf, or give clients another resolver with hub serve --dns ADDRESS")
}

func (e *examination) isOwn(addr netip.Addr) bool {
	return slices.ContainsFunc(e.Addresses, func(own netip.Prefix) bool { return own.Addr() == addr })
}

// isReachable connects a UDP socket, which sends nothing.
func isReachable(addr netip.Addr) bool {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, dnsPort)))
	return err == nil && conn.Close() == nil
}
