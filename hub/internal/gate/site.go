package gate

import (
	"cmp"
	"crypto/tls"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"smartvpn/hub/internal/certs"
)

const (
	maxRules                           = 1000
	defaultSessionSecs, maxSessionSecs = 3600, 86400
	defaultWAFSecs, maxWAFSecs         = 900, 3600
	minSecs                            = 60
)

var (
	domainSyntax = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)
	nameSyntax   = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9._+@-]{0,127}$`)
	digestSyntax = regexp.MustCompile(`^[0-9a-f]{64}$`)
)

// site is a Host made ready for requests.
type site struct {
	Host
	backend     *url.URL
	certificate *tls.Certificate
	authorized  map[string]bool
	// exceptions are in order of priority.
	exceptions []exception
}

// exception is public unless it has networks or a token.
type exception struct {
	priority int
	paths    patterns
	networks []netip.Prefix
	token    *TokenRule
}

// domainOf returns a Host header or a typed name as the key of a host.
func domainOf(host string) string {
	if colon := strings.LastIndexByte(host, ':'); colon >= 0 && strings.Trim(host[colon+1:], "0123456789") == "" {
		host = host[:colon]
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

func checkName(kind, name string) error {
	if !nameSyntax.MatchString(name) {
		return invalid("%.140q cannot be a %s's name; use up to 128 letters, digits and . _ + @ -", name, kind)
	}
	return nil
}

// compile checks the Host and sets all but the certificate.
func (s *site) compile() (err error) {
	switch {
	case len(s.Domain) > 253 || !domainSyntax.MatchString(s.Domain):
		return invalid("it is no domain; write it as app.example.com, in ASCII, with no scheme or port")
	case s.SessionSecs < minSecs || s.SessionSecs > maxSessionSecs:
		return invalid("a session lasts from 60 seconds to 24 hours")
	case s.WAFSecs < minSecs || s.WAFSecs > maxWAFSecs:
		return invalid("the WAF bypass cookie lasts from 60 seconds to an hour")
	case len(s.CIDRRules)+len(s.TokenRules) > maxRules:
		return invalid("a host has at most %d rules", maxRules)
	}
	if s.backend, err = parseBackend(s.Backend); err != nil {
		return err
	}
	s.authorized = map[string]bool{}
	for _, name := range s.AuthorizedUsers {
		s.authorized[name] = true
	}
	return s.compileExceptions()
}

func (s *site) compileExceptions() error {
	s.exceptions = nil
	add := func(rule exception, texts []string) (err error) {
		rule.paths, err = compilePatterns(texts)
		s.exceptions = append(s.exceptions, rule)
		return err
	}
	if len(s.PublicPatterns) > 0 {
		if err := add(exception{}, s.PublicPatterns); err != nil {
			return err
		}
	}
	for _, rule := range s.CIDRRules {
		networks, err := parseNetworks(rule.CIDRs)
		if err = cmp.Or(err, add(exception{priority: rule.Priority, networks: networks}, rule.Patterns)); err != nil {
			return err
		}
	}
	named := map[string]bool{}
	for _, rule := range s.TokenRules {
		if named[strings.ToLower(rule.Name)] {
			return invalid("there is already a token named %q", rule.Name)
		}
		named[strings.ToLower(rule.Name)] = true
		if err := cmp.Or(rule.check(), add(exception{priority: rule.Priority, token: &rule}, rule.Patterns)); err != nil {
			return err
		}
	}
	slices.SortStableFunc(s.exceptions, func(a, b exception) int { return cmp.Compare(a.priority, b.priority) })
	return nil
}

func (rule TokenRule) check() error {
	switch {
	case rule.Header == "" && rule.Param == "":
		return invalid("the token %q needs a header or a query parameter to come in", rule.Name)
	case rule.Header != "" && !httpguts.ValidHeaderFieldName(rule.Header):
		return invalid("%.80q is no header's name", rule.Header)
	case !digestSyntax.MatchString(rule.SHA256) || rule.SHA256 == digest(""):
		return invalid("the token %q needs a secret that is not empty, or its SHA-256 in lower-case hex", rule.Name)
	}
	return checkName("token", rule.Name)
}

func parseNetworks(texts []string) (networks []netip.Prefix, err error) {
	if len(texts) == 0 || len(texts) > maxRules {
		return nil, invalid("a CIDR rule needs 1 to %d networks", maxRules)
	}
	for _, text := range texts {
		network, err := netip.ParsePrefix(text)
		if addr, notAddr := netip.ParseAddr(text); notAddr == nil && addr.Zone() == "" {
			network, err = addr.Prefix(addr.BitLen())
		}
		if err != nil || network.Addr().Is4In6() {
			return nil, invalid("%.80q is not an IP address or a network such as 203.0.113.0/24", text)
		}
		networks = append(networks, network.Masked())
	}
	return networks, nil
}

func parseBackend(text string) (*url.URL, error) {
	if text == "" {
		return nil, nil
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil ||
		strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		// The text is not quoted, since it may hold a password.
		return nil, invalid("write the backend as http://10.77.0.2:3000, with no user, path or query")
	}
	return u, nil
}

func (s *site) takeCertificate(both []byte) (err error) {
	if s.certificate, err = certs.Parse(both, both); err == nil {
		err = s.certificate.Leaf.VerifyHostname(s.Domain)
	}
	if err != nil {
		return invalid("the certificate cannot be used: %v", err)
	}
	return nil
}
