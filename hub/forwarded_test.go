package hub

import (
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"testing"
)

func TestForwardedHeaders(t *testing.T) {
	s := &settings{trustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}}
	for _, c := range []struct{ sender, forwarded, realIP, want, warning string }{
		{"192.0.2.1", "", "", "192.0.2.1", ""},
		{"192.0.2.1", "192.0.2.9", "192.0.2.9", "192.0.2.1", "--trusted-proxy"},
		{"10.0.0.1", "", "", "", "no X-Forwarded-For"},
		{"10.0.0.1", "unknown", "", "", "no address"},
		{"10.0.0.1", "192.0.2.9, 192.0.2.1", "192.0.2.1", "192.0.2.1", ""},
		{"10.0.0.1", "192.0.2.1, 10.0.0.2", "10.0.0.2", "192.0.2.1", ""},
		{"10.0.0.1", "", "2001:db8::1", "2001:db8::1", ""},
		{"10.0.0.1", "192.0.2.9", "192.0.2.1", "", "disagree"},
		{"10.0.0.1", "192.0.2.1, 192.0.2.9", "192.0.2.1", "", "disagree"},
	} {
		r := &http.Request{RemoteAddr: c.sender + ":1", Header: http.Header{}}
		for name, value := range map[string]string{"X-Forwarded-For": c.forwarded, "X-Real-IP": c.realIP} {
			if value != "" {
				r.Header.Set(name, value)
			}
		}
		want, _ := netip.ParseAddr(c.want)
		if got := s.clientAddr(r).Addr(); got != want {
			t.Errorf("%+v: got %v", c, got)
		}
		var log strings.Builder
		watch := newProxyWatch(s, slog.New(slog.NewTextHandler(&log, nil)))
		watch.inspect(r)
		watch.inspect(r)
		if text := log.String(); !strings.Contains(text, c.warning) || strings.Count(text, "\n") != min(1, len(c.warning)) {
			t.Errorf("%+v: logged %q", c, text)
		}
	}
}
