package wgconf

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"unicode"

	"smartvpn/crypto"
	"smartvpn/internal/textfile"
)

func interfaceKeys() []string {
	return []string{
		"PrivateKey", "Address", "DNS", "MTU", "ListenPort", "FwMark", "Table", "SaveConfig",
		"PreUp", "PostUp", "PreDown", "PostDown",
	}
}

func peerKeys() []string {
	return []string{"PublicKey", "PresharedKey", "AllowedIPs", "Endpoint", "PersistentKeepalive"}
}

func (in *Interface) set(key, value string) (err error) {
	switch key {
	case "PrivateKey":
		in.PrivateKey = crypto.PrivateKey{}
		if !strings.EqualFold(value, PrivateKeyGap) {
			in.PrivateKey, err = crypto.ParsePrivateKey(withoutSpace(value))
		}
	case "Address":
		for _, item := range splitList(value) {
			prefix, err := parsePrefix(item)
			if err != nil {
				return err
			}
			in.Addresses = append(in.Addresses, prefix)
		}
	case "DNS":
		in.DNS = append(in.DNS, splitList(value)...)
	case "MTU":
		if in.MTU = 0; value != "" {
			in.MTU, err = parseNumber(value)
		}
	case "ListenPort":
		var port int
		port, err = parseNumber(value)
		in.ListenPort = uint16(port)
	case "FwMark":
		in.FwMark, err = parseMark(strings.ToLower(value))
	case "Table":
		in.Table = value
	case "SaveConfig":
		if in.SaveConfig = strings.EqualFold(value, "true"); !in.SaveConfig && !strings.EqualFold(value, "false") {
			err = errors.New("expected true or false")
		}
	}
	return err
}

func (p *Peer) set(key, value string) (err error) {
	switch key {
	case "PublicKey":
		p.PublicKey, err = crypto.ParsePublicKey(value)
	case "PresharedKey":
		p.PresharedKey = crypto.PresharedKey{}
		if p.PresharedKeyOmitted = strings.EqualFold(value, PresharedKeyGap); !p.PresharedKeyOmitted {
			p.PresharedKey, err = crypto.ParsePresharedKey(value)
		}
	case "AllowedIPs":
		for _, item := range splitList(value) {
			prefix, err := parsePrefix(item)
			if err != nil {
				return err
			}
			p.AllowedIPs = append(p.AllowedIPs, prefix.Masked())
		}
	case "Endpoint":
		p.Endpoint, err = parseEndpoint(value)
	case "PersistentKeepalive":
		if p.PersistentKeepalive = 0; !strings.EqualFold(value, "off") {
			p.PersistentKeepalive, err = parseNumber(value)
		}
	}
	return err
}

func splitList(value string) []string {
	return strings.FieldsFunc(value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// parsePrefix takes a bare address for a single host.
func parsePrefix(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%s is not an address or a network such as 10.0.0.0/24", textfile.Quote(text))
	}
	return prefix, nil
}

func parseNumber(text string) (int, error) {
	n, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%s is not a number from 0 to 65535", textfile.Quote(text))
	}
	return int(n), nil
}

func parseMark(text string) (uint32, error) {
	if text == "off" {
		return 0, nil
	}
	base := 10
	if digits, isHex := strings.CutPrefix(text, "0x"); isHex {
		text, base = digits, 16
	}
	mark, err := strconv.ParseUint(text, base, 32)
	if err != nil {
		return 0, errors.New("expected a 32-bit number or off")
	}
	return uint32(mark), nil
}

// parseEndpoint splits at the last colon, as wg does, so IPv6 needs no brackets.
func parseEndpoint(text string) (string, error) {
	if i := strings.LastIndexByte(text, ':'); i > 0 {
		host := strings.TrimSuffix(strings.TrimPrefix(text[:i], "["), "]")
		_, addrErr := netip.ParseAddr(host)
		hostFits := addrErr == nil || host != "" && !strings.ContainsAny(host, ":/[]")
		if port, err := parseNumber(text[i+1:]); err == nil && port != 0 && hostFits {
			return net.JoinHostPort(host, strconv.Itoa(port)), nil
		}
	}
	return "", fmt.Errorf("%s is not host:port or [IPv6]:port", textfile.Quote(text))
}
