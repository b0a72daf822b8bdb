package hub

import (
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

// proxyWarningInterval spaces out warnings that any visitor can cause.
const proxyWarningInterval = time.Minute

// clientAddr returns the address that a request comes from. It is invalid, and
// the transport refuses the request, if a trusted proxy does not clearly say.
func (s *settings) clientAddr(r *http.Request) netip.AddrPort {
	from, _ := s.forwardedFor(r)
	return from
}

// forwardedFor returns the nearest sender that is no trusted proxy. Whatever
// stands left of it in X-Forwarded-For is that sender's own claim.
func (s *settings) forwardedFor(r *http.Request) (netip.AddrPort, error) {
	sender := parseHop(r.RemoteAddr)
	if !s.trusts(sender) {
		return sender, nil
	}
	hops, realIPs := headerHops(r, "X-Forwarded-For"), headerHops(r, "X-Real-IP")
	if hops == nil {
		hops = realIPs
	}
	if hops == nil {
		return netip.AddrPort{}, errors.New("it sent no X-Forwarded-For header")
	}
	var believed []netip.Addr
	for _, sender = range slices.Backward(hops) {
		believed = append(believed, sender.Addr())
		if !s.trusts(sender) {
			break
		}
	}
	if !sender.IsValid() {
		return netip.AddrPort{}, errors.New("it forwarded something that is no address")
	}
	// A proxy that sets one of the two headers passes the client's own version
	// of the other on, and nothing says which is which.
	if slices.ContainsFunc(realIPs, func(hop netip.AddrPort) bool { return !slices.Contains(believed, hop.Addr()) }) {
		return netip.AddrPort{}, errors.New("X-Forwarded-For and X-Real-IP disagree, so one may be forged")
	}
	return sender, nil
}

func (s *settings) trusts(sender netip.AddrPort) bool {
	return slices.ContainsFunc(s.trustedProxies, func(proxy netip.Prefix) bool { return proxy.Contains(sender.Addr()) })
}

func headerHops(r *http.Request, name string) (hops []netip.AddrPort) {
	for _, line := range r.Header.Values(name) {
		for hop := range strings.SplitSeq(line, ",") {
			hops = append(hops, parseHop(strings.TrimSpace(hop)))
		}
	}
	return hops
}

func parseHop(text string) netip.AddrPort {
	hop, err := netip.ParseAddrPort(text)
	if err != nil {
		addr, _ := netip.ParseAddr(text)
		hop = netip.AddrPortFrom(addr, 0)
	}
	return netip.AddrPortFrom(hop.Addr().Unmap().WithZone(""), hop.Port())
}

// proxyWatch tells the operator of a reverse proxy that hides clients' addresses.
type proxyWatch struct {
	settings           *settings
	log                *slog.Logger
	unclear, untrusted rate.Sometimes
}

func newProxyWatch(s *settings, log *slog.Logger) *proxyWatch {
	return &proxyWatch{
		settings: s, log: log,
		unclear: rate.Sometimes{Interval: proxyWarningInterval}, untrusted: rate.Sometimes{Interval: proxyWarningInterval},
	}
}

func (w *proxyWatch) inspect(r *http.Request) {
	s, sender := w.settings, parseHop(r.RemoteAddr)
	expectsProxy := s.noTLS || s.publicURL != nil || len(s.trustedProxies) > 0
	forwarded := r.Header.Get("X-Forwarded-For") != "" || r.Header.Get("X-Real-IP") != ""
	if _, err := s.forwardedFor(r); err != nil {
		w.unclear.Do(func() {
			w.log.Warn("refused a request from a trusted proxy; make the proxy put the client's address in X-Forwarded-For",
				"proxy", sender.Addr(), "error", err)
		})
	} else if expectsProxy && forwarded && !s.trusts(sender) {
		w.untrusted.Do(func() {
			w.log.Warn("ignored a forwarded address; if the sender is your proxy, name it in --trusted-proxy, or connect-from rules see only the proxy",
				"sender", sender.Addr())
		})
	}
}
