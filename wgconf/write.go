package wgconf

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"smartvpn/crypto"
	"smartvpn/internal/textfile"
)

const (
	// The apps disagree on a default, so the MTU is always written.
	defaultMTU = 1420
	// IPv6 needs this much, and Android and iOS assume it.
	minMTU = 1280
)

// hostName matches what Android, the strictest app, takes for a host name.
var hostName = regexp.MustCompile(`^(?i:[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*(?i:[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?)\.?$`)

// Marshal writes the file in the subset that wg-quick and the Android, Apple
// and Windows apps all accept. No value can add a line: comments are escaped to
// printable ASCII, and any other value that does not fit its field is an error.
// Search domains are left out unless there is a resolver to go with them.
func (f *File) Marshal() ([]byte, error) {
	var w writer
	if err := w.writeInterface(&f.Interface); err != nil {
		return nil, err
	}
	seen := map[crypto.PublicKey]bool{}
	for i := range f.Peers {
		peer := &f.Peers[i]
		if peer.PublicKey.IsZero() || seen[peer.PublicKey] {
			return nil, fmt.Errorf("peer %d needs a public key of its own", i+1)
		}
		seen[peer.PublicKey] = true
		if err := w.writePeer(peer); err != nil {
			return nil, fmt.Errorf("peer %d: %w", i+1, err)
		}
	}
	return []byte(w.String()), nil
}

type writer struct{ strings.Builder }

func (w *writer) writeInterface(in *Interface) error {
	addresses, err := joinPrefixes(in.Addresses, func(p netip.Prefix) netip.Prefix { return p })
	if err != nil {
		return fmt.Errorf("in Address: %w", err)
	}
	dns, err := joinDNS(in.DNS)
	if err != nil {
		return err
	}
	mtu := cmp.Or(in.MTU, defaultMTU)
	if mtu < minMTU || mtu > math.MaxUint16 {
		return fmt.Errorf("MTU %d is outside %d to %d", mtu, minMTU, math.MaxUint16)
	}
	w.header("[Interface]", in.Comments)
	w.field("PrivateKey", cmp.Or(in.PrivateKey.Reveal(), PrivateKeyGap))
	w.field("Address", addresses)
	w.field("DNS", dns)
	w.number("MTU", mtu)
	w.number("ListenPort", int(in.ListenPort))
	return nil
}

func (w *writer) writePeer(peer *Peer) error {
	allowed, err := joinPrefixes(peer.AllowedIPs, netip.Prefix.Masked)
	if err != nil {
		return fmt.Errorf("in AllowedIPs: %w", err)
	}
	if peer.Endpoint != "" && !portableEndpoint(peer.Endpoint) {
		return fmt.Errorf("endpoint %s is not host:port or [IPv6]:port", textfile.Quote(peer.Endpoint))
	}
	if peer.PersistentKeepalive < 0 || peer.PersistentKeepalive > math.MaxUint16 {
		return fmt.Errorf("keepalive %d is outside 0 to %d seconds", peer.PersistentKeepalive, math.MaxUint16)
	}
	w.WriteString("\n")
	w.header("[Peer]", peer.Comments)
	w.field("PublicKey", peer.PublicKey.String())
	if peer.PresharedKeyOmitted {
		w.field("PresharedKey", PresharedKeyGap)
	} else {
		w.field("PresharedKey", peer.PresharedKey.Reveal())
	}
	w.field("AllowedIPs", allowed)
	w.field("Endpoint", peer.Endpoint)
	w.number("PersistentKeepalive", peer.PersistentKeepalive)
	return nil
}

// header starts a section. Apps break lines at CR and at Unicode's separators
// too, and wg-quick runs an added PostUp line as root.
func (w *writer) header(name string, comments []string) {
	for _, comment := range comments {
		w.WriteString("# ")
		for _, r := range comment {
			if r >= ' ' && r <= '~' {
				w.WriteRune(r)
			} else {
				w.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
			}
		}
		w.WriteString("\n")
	}
	w.WriteString(name + "\n")
}

func (w *writer) field(key, value string) {
	if value != "" {
		w.WriteString(key + " = " + value + "\n")
	}
}

func (w *writer) number(key string, value int) {
	if value != 0 {
		w.field(key, strconv.Itoa(value))
	}
}

func joinPrefixes(prefixes []netip.Prefix, form func(netip.Prefix) netip.Prefix) (string, error) {
	texts := make([]string, len(prefixes))
	for i, prefix := range prefixes {
		if !prefix.IsValid() {
			return "", errors.New("an invalid prefix")
		}
		texts[i] = form(prefix).String()
	}
	return strings.Join(texts, ", "), nil
}

func joinDNS(entries []string) (string, error) {
	hasResolver := false
	for _, entry := range entries {
		if isAddr(entry) {
			hasResolver = true
		} else if !isHostName(entry) {
			return "", fmt.Errorf("DNS entry %s is neither an address nor a plain domain name", textfile.Quote(entry))
		}
	}
	if !hasResolver {
		return "", nil
	}
	return strings.Join(entries, ", "), nil
}

func portableEndpoint(endpoint string) bool {
	host, port, err := net.SplitHostPort(endpoint)
	if err != nil || endpoint != net.JoinHostPort(host, port) {
		return false
	}
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number != 0 && (isAddr(host) || isHostName(host))
}

// isAddr refuses zones, which may hold any text.
func isAddr(text string) bool {
	addr, err := netip.ParseAddr(text)
	return err == nil && addr.Zone() == ""
}

func isHostName(text string) bool {
	ascii := !strings.ContainsFunc(text, func(r rune) bool { return r > '~' })
	return ascii && len(text) <= 253 && hostName.MatchString(text) && strings.Trim(text, "0123456789.") != ""
}
