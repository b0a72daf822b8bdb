// Package doctor finds what on a host would stop a hub's traffic. Call [Examine].
// It changes nothing and sends nothing.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"syscall"
	"time"

	"smartvpn/hub/internal/api"
)

// The ids of findings. Scripts depend on them.
const (
	ForwardingOff       = "forwarding-off"
	ForwardBlocked      = "forward-blocked"
	PortBlocked         = "port-blocked"
	TunnelBlocked       = "tunnel-blocked"
	SubnetCollision     = "subnet-collision"
	ClientCollision     = "client-subnet-collision"
	PrivateEndpoint     = "private-endpoint"
	CertificateExpired  = "certificate-expired"
	CertificateExpiring = "certificate-expiring"
	CertificateUnusable = "certificate-unusable"
	NoTUN               = "no-tun"
	NoPrivilege         = "no-privilege"
	NoResolver          = "no-resolver"
	PortInUse           = "port-in-use"
	PortUnavailable     = "port-unavailable"
	NotChecked          = "not-checked"
)

const expiryNotice = 14 * 24 * time.Hour

// Hub describes a hub as it runs, or as it would.
type Hub struct {
	Serving bool
	// Gateway is the mode in use, or else the one asked for, which may be "auto".
	Gateway  string
	Endpoint string
	// Addresses are the hub's own in the VPN, each with the length of its subnet.
	Addresses []netip.Prefix
	// LANs may open connections to clients.
	LANs  []netip.Prefix
	Sites []Site
	Ports []Port
	// OtherDNS says that clients are given a resolver other than the hub.
	OtherDNS bool
	// CertificateExpiry is zero if there is no certificate to judge.
	CertificateExpiry time.Time
	CertificateError  error
}

// Site is a network behind a client.
type Site struct {
	Client  string
	Network netip.Prefix
}

// Port is a socket that clients connect to.
type Port struct {
	// Network is "tcp" or "udp", and Flag the one that moves the port.
	Network, Host, Flag string
	Number              int
	// Indirect says that clients come through a proxy, or do not use the port.
	Indirect bool
}

type examination struct {
	Hub
	findings []api.Finding
}

// Examine returns the findings, worst first.
func Examine(ctx context.Context, hub Hub) api.Diagnosis {
	e := &examination{Hub: hub, findings: []api.Finding{}}
	e.checkHost(ctx)
	e.checkPorts()
	e.checkCertificate(time.Now())
	if IsPrivate(e.Endpoint) {
		e.add(PrivateEndpoint, api.SeverityWarning,
			fmt.Sprintf("the endpoint %s is a private address, which clients on the internet cannot reach", e.Endpoint),
			"give the public name or address with hub serve --endpoint, and forward the hub's ports to this host")
	}
	order := []api.Severity{api.SeverityError, api.SeverityWarning, api.SeverityUnknown}
	slices.SortStableFunc(e.findings, func(a, b api.Finding) int {
		return cmp.Compare(slices.Index(order, a.Severity), slices.Index(order, b.Severity))
	})
	stopped := len(e.findings) > 0 && e.findings[0].Severity == api.SeverityError
	return api.Diagnosis{OK: !stopped, Serving: hub.Serving, Findings: e.findings}
}

// IsPrivate reports whether an endpoint is an address that the internet cannot reach.
func IsPrivate(endpoint string) bool {
	addr, err := netip.ParseAddr(endpoint)
	carrierNAT := netip.MustParsePrefix("100.64.0.0/10")
	return err == nil && (!addr.IsGlobalUnicast() || addr.IsPrivate() || carrierNAT.Contains(addr))
}

func (e *examination) add(id string, severity api.Severity, problem, fix string, commands ...string) {
	e.findings = append(e.findings, api.Finding{ID: id, Severity: severity, Problem: problem, Fix: fix, Commands: commands})
}

func (e *examination) notChecked(what string, err error) {
	fix := "check this by hand, or remove the cause and run hub doctor again"
	switch {
	case !errors.Is(err, fs.ErrPermission):
	case e.Serving:
		fix = "the hub lacks the privilege to look; stop it and run hub doctor as root, or check this by hand"
	default:
		fix = "run hub doctor as root"
	}
	e.add(NotChecked, api.SeverityUnknown, fmt.Sprintf("could not check %s: %v", what, err), fix)
}

func errorIf(stopsTraffic bool) api.Severity {
	if stopsTraffic {
		return api.SeverityError
	}
	return api.SeverityWarning
}

func (e *examination) checkCertificate(now time.Time) {
	const fix = "renew it into the files of --tls-cert and --tls-key; with --acme, the hub's log says why renewal fails"
	when := e.CertificateExpiry.UTC().Format(time.RFC3339)
	switch {
	case e.CertificateError != nil:
		e.add(CertificateUnusable, api.SeverityError, fmt.Sprintf("the TLS certificate cannot be used: %v", e.CertificateError),
			"name a certificate and its key with --tls-cert and --tls-key, or use --tls-cert none for the self-signed one")
	case e.CertificateExpiry.IsZero():
	case now.After(e.CertificateExpiry):
		e.add(CertificateExpired, api.SeverityError, "the TLS certificate expired at "+when, fix)
	case e.CertificateExpiry.Sub(now) < expiryNotice:
		e.add(CertificateExpiring, api.SeverityWarning, "the TLS certificate expires at "+when, fix)
	}
}

// checkPorts binds each port for a moment, which is the one exact test.
func (e *examination) checkPorts() {
	if e.Serving {
		return
	}
	for _, port := range e.Ports {
		if _, err := netip.ParseAddr(port.Host); err != nil && port.Host != "" && port.Host != "localhost" {
			e.notChecked("the port on "+port.Host, errors.New("that would take a DNS query"))
			continue
		}
		address := net.JoinHostPort(port.Host, strconv.Itoa(port.Number))
		switch err := tryBinding(port.Network, address); {
		case errors.Is(err, syscall.EADDRINUSE):
			e.add(PortInUse, api.SeverityError, fmt.Sprintf("%s port %d is in use, so the hub cannot start", port.Network, port.Number),
				fmt.Sprintf("choose another with hub serve %s, or stop the program that this names", port.Flag),
				fmt.Sprintf("ss -lnp --%s 'sport = :%d'", port.Network, port.Number))
		case errors.Is(err, fs.ErrPermission):
			e.add(PortUnavailable, api.SeverityError, fmt.Sprintf("this user may not listen on %s port %d", port.Network, port.Number),
				"run the hub as root, or choose a port above 1023 with hub serve "+port.Flag)
		case err != nil:
			e.add(PortUnavailable, api.SeverityError, fmt.Sprintf("the hub cannot start: %v", err), "choose another address with hub serve "+port.Flag)
		}
	}
}

func tryBinding(network, address string) error {
	if network == "udp" {
		conn, err := net.ListenPacket(network, address)
		if err != nil {
			return err
		}
		return conn.Close()
	}
	listener, err := net.Listen(network, address)
	if err != nil {
		return err
	}
	return listener.Close()
}
