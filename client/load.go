package client

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"smartvpn/internal/textfile"
	"smartvpn/wgconf"
)

var wireGuardSection = regexp.MustCompile(`(?im)^\s*\[\s*(interface|peer)\s*\]`)

// bundle is what creating or rotating a client returns.
type bundle struct {
	Entry           any    `json:"entry"`
	SmartVPNConfig  Config `json:"smartvpnConfig"`
	WireGuardConfig string `json:"wireguardConfig"`
	Secrets         any    `json:"secrets"`
}

// LoadConfig reads a file as [ParseConfig] does.
func LoadConfig(path string) (Config, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return Config{}, err
	}
	config, err := ParseConfig(text)
	if err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, err)
	}
	return config, nil
}

// ParseConfig reads a SmartVPN config or a whole bundle, as JSON or YAML, or a
// WireGuard .conf; the content says which. Whether the config is complete
// depends on the transport, so that is left to [Start].
func ParseConfig(data []byte) (Config, error) {
	text, err := textfile.Clean(data)
	if err != nil {
		return Config{}, err
	}
	fields, err := textfile.Fields(text)
	has := func(name string) bool {
		return slices.ContainsFunc(fields, func(field string) bool { return strings.EqualFold(field, name) })
	}
	switch {
	case has("smartvpnConfig") || has("wireguardConfig"):
		return parseBundle(text)
	case has("config") && len(fields) == 1:
		return parseExport(text)
	case wireGuardSection.Match(text) && !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")):
		return parseWireGuard(text)
	case err != nil:
		return Config{}, err
	}
	var config Config
	if err := textfile.Unmarshal(text, &config); err != nil {
		return Config{}, err
	}
	return config, nil
}

func parseBundle(text []byte) (Config, error) {
	var b bundle
	if err := textfile.Unmarshal(text, &b); err != nil {
		return Config{}, err
	}
	if b.SmartVPNConfig.hasNative() || b.SmartVPNConfig.hasWireGuard() || b.WireGuardConfig == "" {
		return b.SmartVPNConfig, nil
	}
	config, err := parseWireGuard([]byte(b.WireGuardConfig))
	if err != nil {
		return Config{}, fmt.Errorf("in wireguardConfig: %w", err)
	}
	return config, nil
}

// parseExport reads the API's answer to an export, which wraps a config's text.
func parseExport(text []byte) (Config, error) {
	var export struct {
		Config string `json:"config"`
	}
	if err := textfile.Unmarshal(text, &export); err != nil {
		return Config{}, err
	}
	if wireGuardSection.MatchString(export.Config) {
		return parseWireGuard([]byte(export.Config))
	}
	var config Config
	if err := textfile.Unmarshal([]byte(export.Config), &config); err != nil {
		return Config{}, fmt.Errorf("in config: %w", err)
	}
	return config, nil
}

// parseWireGuard refuses what it would otherwise have to ignore: a hook may be
// a kill switch that the user relies on.
func parseWireGuard(text []byte) (Config, error) {
	file, err := wgconf.Parse(text)
	if err != nil {
		return Config{}, err
	}
	in := file.Interface
	switch {
	case len(file.Peers) != 1:
		return Config{}, fmt.Errorf("a client's config has one [Peer], the hub, but this has %d", len(file.Peers))
	case len(in.Hooks) > 0:
		return Config{}, fmt.Errorf("line %d: %s commands are never run here; remove the line, or use wg-quick", in.Hooks[0].Line, in.Hooks[0].When)
	case in.Table != "" && !strings.EqualFold(in.Table, "auto"):
		return Config{}, errors.New("a Table setting is not supported; remove the line, or use wg-quick")
	}
	peer := file.Peers[0]
	config := Config{
		Transport:             "wireguard",
		DNS:                   in.DNS,
		MTU:                   in.MTU,
		WGPrivateKey:          in.PrivateKey.Reveal(),
		WGServerPublicKey:     peer.PublicKey.String(),
		WGPresharedKey:        peer.PresharedKey.Reveal(),
		WGEndpoint:            peer.Endpoint,
		WGPersistentKeepalive: peer.PersistentKeepalive,
	}
	if in.PrivateKey.IsZero() {
		config.WGPrivateKey = wgconf.PrivateKeyGap
	}
	if peer.PresharedKeyOmitted {
		config.WGPresharedKey = wgconf.PresharedKeyGap
	}
	for _, prefix := range peer.AllowedIPs {
		config.WGAllowedIPs = append(config.WGAllowedIPs, prefix.String())
	}
	for _, prefix := range in.Addresses {
		address, bits := &config.WGAddress, &config.WGAddressPrefix
		if prefix.Addr().Is6() {
			address, bits = &config.WGAddress6, &config.WGAddressPrefix6
		}
		if *address != "" {
			return Config{}, errors.New("only one IPv4 and one IPv6 Address are supported; remove the others, or use wg-quick")
		}
		*address, *bits = prefix.Addr().String(), prefix.Bits()
	}
	return config, nil
}
