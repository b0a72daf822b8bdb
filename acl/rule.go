package acl

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"smartvpn/internal/packet"
)

const (
	maxRuleLen = 512
	maxTagLen  = 64
	tagPrefix  = "tag:"
	noneRule   = "none"
)

var protocols = map[string]uint8{"tcp": packet.TCP, "udp": packet.UDP, "icmp": packet.ICMP}

// Rule names destinations: a network or a tag, optionally narrowed to ports
// and a protocol. The zero value is the rule "none".
type Rule struct {
	prefix netip.Prefix
	tag    string
	// firstPort is 0 when the rule names no ports.
	firstPort, lastPort uint16
	// proto is 0 for any protocol or, with ports, for TCP and UDP. ICMP stands for ICMPv6 too.
	proto uint8
}

// ParseRule reads a rule such as "10.0.5.0/24", "10.0.5.7:443/tcp",
// "[fd00::/64]:8000-8100", "10.0.5.7/icmp", "tag:servers:22/tcp" or "none".
func ParseRule(text string) (Rule, error) {
	if len(text) > maxRuleLen {
		return Rule{}, fmt.Errorf("a rule is longer than %d bytes", maxRuleLen)
	}
	rule, err := parseRule(strings.ToLower(strings.TrimSpace(text)))
	if err != nil {
		return Rule{}, fmt.Errorf("rule %q: %w", text, err)
	}
	return rule, nil
}

func parseRule(text string) (rule Rule, err error) {
	if text == noneRule {
		return Rule{}, nil
	}
	if slash := strings.LastIndexByte(text, '/'); slash >= 0 && isWord(text[slash+1:]) {
		var known bool
		if rule.proto, known = protocols[text[slash+1:]]; !known {
			return rule, fmt.Errorf("unknown protocol %q; use tcp, udp or icmp", text[slash+1:])
		}
		text = text[:slash]
	}

	var ports string
	var hasPorts bool
	if tagged, ok := strings.CutPrefix(text, tagPrefix); ok {
		rule.tag, ports, hasPorts = strings.Cut(tagged, ":")
		err = CheckTag(rule.tag)
	} else {
		var network string
		network, ports, hasPorts = cutPorts(text)
		rule.prefix, err = parseNetwork(network)
	}
	if err != nil || !hasPorts {
		return rule, err
	}
	if rule.proto == packet.ICMP {
		return rule, errors.New("icmp has no ports")
	}
	rule.firstPort, rule.lastPort, err = parsePorts(ports)
	return rule, err
}

func isWord(text string) bool {
	return text != "" && strings.Trim(text, "abcdefghijklmnopqrstuvwxyz") == ""
}

func cutPorts(text string) (network, ports string, found bool) {
	if inner, ok := strings.CutPrefix(text, "["); ok {
		if network, ok = strings.CutSuffix(inner, "]"); ok {
			return network, "", false
		}
		if network, ports, ok = strings.Cut(inner, "]:"); ok {
			return network, ports, true
		}
	}
	if strings.Count(text, ":") == 1 {
		return strings.Cut(text, ":")
	}
	return text, "", false
}

func parsePorts(text string) (first, last uint16, err error) {
	firstText, lastText, isRange := strings.Cut(text, "-")
	if !isRange {
		lastText = firstText
	}
	from, fromErr := strconv.ParseUint(firstText, 10, 16)
	to, toErr := strconv.ParseUint(lastText, 10, 16)
	if fromErr != nil || toErr != nil || from == 0 || to < from {
		return 0, 0, fmt.Errorf("%q is not a port from 1 to 65535, or a rising range such as 8000-8100", text)
	}
	return uint16(from), uint16(to), nil
}

// ParsePlace reads the address or network of a connect-from rule.
func ParsePlace(text string) (netip.Prefix, error) {
	if len(text) > maxRuleLen {
		return netip.Prefix{}, fmt.Errorf("a rule is longer than %d bytes", maxRuleLen)
	}
	return parseNetwork(strings.TrimSpace(text))
}

func parseNetwork(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil && addr.Zone() == "" {
		prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("%q is not an IP address or a CIDR network such as 10.0.5.0/24 or fd00::/64", text)
	}
	// Addresses are judged unmapped, so a mapped rule would silently match nothing.
	if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	return prefix.Masked(), nil
}

// CheckTag reports why tag is not a valid tag. Tags match in any letter case.
func CheckTag(tag string) error {
	if tag == "" || utf8.RuneCountInString(tag) > maxTagLen {
		return fmt.Errorf("a tag has 1 to %d characters", maxTagLen)
	}
	for _, r := range tag {
		if !unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark) && !strings.ContainsRune("-_.", r) {
			return fmt.Errorf("tag %q may hold only letters, digits, '-', '_' and '.'", tag)
		}
	}
	return nil
}

// Network returns the network that the rule names. A tag or "none" has none.
func (r Rule) Network() (netip.Prefix, bool) { return r.prefix, r.prefix.IsValid() }

// String returns the rule's canonical spelling.
func (r Rule) String() string {
	var text string
	switch {
	case r == Rule{}:
		return noneRule
	case r.tag != "":
		text = tagPrefix + r.tag
	case r.firstPort != 0 && r.prefix.Addr().Is6():
		text = "[" + networkText(r.prefix) + "]"
	default:
		text = networkText(r.prefix)
	}
	if r.firstPort != 0 {
		text += ":" + strconv.Itoa(int(r.firstPort))
	}
	if r.lastPort != r.firstPort {
		text += "-" + strconv.Itoa(int(r.lastPort))
	}
	for name, proto := range protocols {
		if proto == r.proto {
			text += "/" + name
		}
	}
	return text
}

func networkText(prefix netip.Prefix) string {
	if prefix.IsSingleIP() {
		return prefix.Addr().String()
	}
	return prefix.String()
}
