package transport

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpproxy"
)

var (
	proxyScheme = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*://`)
	proxyName   = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)
)

// Proxy is a forward proxy for [DialConfig]. Printing one shows no credentials.
type Proxy struct {
	variable string // where the setting came from
	scheme   string // http, https or socks5
	address  string // host:port
	// logins are the readings of the credentials, the likeliest first. Behind a
	// pointer, they stay out of any printed struct.
	logins []*proxyLogin
}

type proxyLogin struct{ user, password string }

// String names the proxy and the variable that set it.
func (p *Proxy) String() string {
	return fmt.Sprintf("the proxy %s://%s (%s)", p.scheme, p.address, p.variable)
}

// ProxyFromEnvironment returns the proxy for a hub's URL, or nil if the hub is
// to be dialled directly. It takes the first that is set of HTTP_PROXY (for
// ws:// only), HTTPS_PROXY and ALL_PROXY, each also in lower case, unless the
// hub is on loopback or in NO_PROXY. A malformed setting is an error.
func ProxyFromEnvironment(hubURL string) (*Proxy, error) {
	return findProxy(hubURL, os.Getenv)
}

func findProxy(hubURL string, getenv func(string) string) (*Proxy, error) {
	hub, err := (&DialConfig{URL: hubURL}).hubAddress()
	if err != nil {
		return nil, err
	}
	variables := []string{"HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"}
	if strings.HasPrefix(strings.ToLower(hubURL), "ws:") {
		variables = append([]string{"HTTP_PROXY", "http_proxy"}, variables...)
	}
	for _, variable := range variables {
		setting := strings.TrimSpace(getenv(variable))
		if setting == "" {
			continue
		}
		if bypassesProxy(hub, cmp.Or(getenv("NO_PROXY"), getenv("no_proxy"))) {
			break
		}
		p, err := parseProxy(setting)
		if err != nil {
			// The setting is not quoted: any part of a malformed one may be the password.
			return nil, fmt.Errorf("%s is not a proxy's address: %w; write it as http://user:password@host:port, or unset it", variable, err)
		}
		p.variable = variable
		return p, nil
	}
	return nil, nil
}

// bypassesProxy borrows only the NO_PROXY matching of httpproxy, whose parser
// misreads unescaped passwords and ignores a setting that it cannot read.
func bypassesProxy(hub, noProxy string) bool {
	config := httpproxy.Config{HTTPSProxy: "proxy.invalid", NoProxy: noProxy}
	chosen, err := config.ProxyFunc()(&url.URL{Scheme: "https", Host: hub})
	return chosen == nil && err == nil
}

// parseProxy reads [scheme://][user[:password]@]host[:port][/]. All before the
// last @ is credentials, whatever it contains.
func parseProxy(setting string) (*Proxy, error) {
	prefix := proxyScheme.FindString(setting)
	rest := setting[len(prefix):]
	var p Proxy
	var defaultPort string
	switch strings.ToLower(prefix) {
	case "", "http://":
		p.scheme, defaultPort = "http", "80"
	case "https://":
		p.scheme, defaultPort = "https", "443"
	case "socks5://", "socks5h://":
		p.scheme, defaultPort = "socks5", "1080"
	default:
		return nil, errors.New("its scheme is not http, https or socks5")
	}
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		p.logins, rest = readLogins(rest[:at]), rest[at+1:]
	}
	rest = strings.TrimSuffix(rest, "/")
	host, port, err := net.SplitHostPort(rest)
	if err != nil {
		host, port, _ = net.SplitHostPort(rest + ":" + defaultPort)
	}
	if _, err := netip.ParseAddr(host); err != nil && !proxyName.MatchString(host) {
		return nil, errors.New("it has no valid host")
	}
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return nil, errors.New("its port is not a number from 1 to 65535")
	}
	p.address = net.JoinHostPort(host, port)
	return &p, nil
}

// readLogins returns the credentials unescaped and, if that differs, as written:
// only the proxy knows whether "50%25" means itself or "50%".
func readLogins(text string) []*proxyLogin {
	if text == "" {
		return nil
	}
	unescape := func(part string) string {
		if plain, err := url.PathUnescape(part); err == nil {
			return plain
		}
		return part
	}
	user, password, _ := strings.Cut(text, ":")
	logins := []*proxyLogin{{unescape(user), unescape(password)}, {user, password}}
	return slices.CompactFunc(logins, func(a, b *proxyLogin) bool { return *a == *b })
}
