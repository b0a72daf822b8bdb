package gate

import (
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const sessionCookie = "__Host-sunray_session"

// visit is all that a decision rests on.
type visit struct {
	method, host string
	// target is the path and query as they go to the backend.
	target string
	header http.Header
	from   netip.Addr
	at     time.Time
	// named is set once the visit has passed as a user's.
	named atomic.Bool
}

// verdict's status is 200 to pass, 401 to ask for a sign-in, and otherwise a refusal.
type verdict struct {
	status int
	// user is nil where an exception lets a visit pass.
	user *User
	// stale is set for a signed header from another time.
	stale bool
}

// decide is the one decision of the proxy and of forward-auth. now may be later than the visit, for one that lasts.
func (s *state) decide(v *visit, now time.Time) verdict {
	host := s.hosts.rows[domainOf(v.host)]
	switch {
	case host == nil:
		return verdict{status: http.StatusNotFound}
	case !strings.HasPrefix(v.target, "/") || strings.Contains(v.target, "#") || !v.from.IsValid():
		return verdict{status: http.StatusBadRequest}
	}
	user, stale := s.identify(host, v, now)
	switch {
	case user != nil && !v.forged():
		return verdict{status: http.StatusOK, user: user}
	case host.Open, host.excepts(v):
		return verdict{status: http.StatusOK}
	case user != nil:
		return verdict{status: http.StatusForbidden}
	}
	return verdict{status: http.StatusUnauthorized, stale: stale}
}

func (s *state) identify(host *site, v *visit, now time.Time) (user *User, stale bool) {
	if id := cookieValue(v.header, sessionCookie); id != "" {
		if session := s.sessions.rows[digest(id)]; session != nil && session.Domain == host.Domain {
			if user = s.holder(session, now); user != nil {
				return user, false
			}
		}
	}
	if signed := v.header[signatureHeader]; len(signed) == 1 {
		return s.signer(host, signed[0], v.at)
	}
	return nil, false
}

// forged reports whether another origin's page is using the visitor's ambient credentials to act.
func (v *visit) forged() bool {
	safe := v.method == http.MethodGet || v.method == http.MethodHead || v.method == http.MethodOptions
	if safe && v.header["Upgrade"] == nil && v.header["Sec-Websocket-Key"] == nil {
		return false
	}
	if site := v.header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	origin := v.header.Get("Origin")
	return origin != "" && !strings.EqualFold(origin, "https://"+v.host)
}

func (s *site) excepts(v *visit) bool {
	if len(s.exceptions) == 0 {
		return false
	}
	escaped, query, _ := strings.Cut(v.target, "?")
	path := plainPath(escaped)
	return slices.ContainsFunc(s.exceptions, func(rule exception) bool {
		switch {
		case !rule.paths.match(path):
			return false
		case rule.token != nil:
			params, _ := url.ParseQuery(query) // What cannot be read holds no token.
			return rule.token.Header != "" && rule.token.accepts(v.header.Get(rule.token.Header)) ||
				rule.token.Param != "" && rule.token.accepts(params.Get(rule.token.Param))
		case rule.networks != nil:
			return slices.ContainsFunc(rule.networks, func(network netip.Prefix) bool { return network.Contains(v.from.Unmap()) })
		}
		return true
	})
}

func (rule *TokenRule) accepts(secret string) bool {
	// Senders such as Prometheus can only use an Authorization header with its scheme.
	return subtle.ConstantTimeCompare([]byte(digest(secret)), []byte(rule.SHA256))|
		subtle.ConstantTimeCompare([]byte(digest(strings.TrimPrefix(secret, "Bearer "))), []byte(rule.SHA256)) == 1
}

func cookieValue(header http.Header, name string) string {
	for _, line := range header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			if key, value, _ := strings.Cut(strings.TrimSpace(pair), "="); key == name {
				return value
			}
		}
	}
	return ""
}
