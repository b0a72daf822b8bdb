package client

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/goccy/go-yaml"

	"smartvpn/transport"
	"smartvpn/wgconf"
)

const (
	sampleKey    = "yAnz5TF+lXXJte14tji3zlMNq+hd2rYUIgJBgB3fBmk="
	sampleHubKey = "xTIBA5rboUvnH4htodjb6e697QjLERt1NAB4mZqp8Dg="
	sampleConf   = "# alice\n[Interface]\nPrivateKey = " + sampleKey + "\nAddress = 10.77.0.2/16, fd77::2/64\n\n" +
		"[Peer]\nPublicKey = " + sampleHubKey + "\nAllowedIPs = 10.77.0.0/16\nEndpoint = hub.test:51820\n"
)

func sampleWireGuard() Config {
	return Config{
		Transport: "wireguard", WGPrivateKey: sampleKey, WGServerPublicKey: sampleHubKey,
		WGAddress: "10.77.0.2", WGAddressPrefix: 16, WGAddress6: "fd77::2", WGAddressPrefix6: 64,
		WGEndpoint: "hub.test:51820", WGAllowedIPs: []string{"10.77.0.0/16"},
	}
}

func sampleConfig() Config {
	c := sampleWireGuard()
	c.Transport, c.ServerURL, c.ServerPublicKey, c.ClientPrivateKey = "", "wss://hub.test:8443", sampleHubKey, sampleKey
	return c
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestConfigsLoadAsPeopleSaveThem(t *testing.T) {
	full := sampleConfig()
	asJSON := func(v any) string { return string(must(json.MarshalIndent(v, "", " "))) }
	whole := asJSON(bundle{map[string]any{"clientId": "[Peer]"}, full, sampleConf, map[string]any{"wgPrivateKey": sampleKey}})
	for text, want := range map[string]Config{
		asJSON(full): full,
		whole:        full,
		string(must(yaml.JSONToYAML([]byte(whole)))):               full,
		strings.Replace(asJSON(full), "serverUrl", "ServerURL", 1): full,
		asJSON(map[string]string{"config": asJSON(full)}):          full,
		asJSON(map[string]string{"config": sampleConf}):            sampleWireGuard(),
		asJSON(bundle{WireGuardConfig: sampleConf}):                sampleWireGuard(),
		sampleConf: sampleWireGuard(),
		strings.NewReplacer("[Peer]", "[PEER]", "PrivateKey", "privatekey", "AllowedIPs", "ALLOWEDIPS").Replace(sampleConf): sampleWireGuard(),
	} {
		windows := "\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n")
		powerShell := must(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows))))
		for _, data := range [][]byte{[]byte(text), []byte(windows), powerShell} {
			path := filepath.Join(t.TempDir(), "config.txt")
			if err := os.WriteFile(path, data, 0o600); err != nil {
				t.Fatal(err)
			}
			if got, err := LoadConfig(path); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s\ngave %s, %v", text, asJSON(got), err)
			}
		}
	}
}

func TestUnusableFilesSayWhy(t *testing.T) {
	for text, want := range map[string]string{
		`{"serverUlr": ""}`: `did you mean "serverUrl"`,
		"":                  "empty",
		"[Interface]\n":     "one [Peer]",
		sampleConf + "[Interface]\nPostUp = true":      "line 11: PostUp commands are never run",
		sampleConf + "[Interface]\nTable = off":        "Table",
		sampleConf + "[Interface]\nAddress = 10.0.0.9": "only one IPv4",
	} {
		if _, err := ParseConfig([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestIncompleteConfigsSayWhy(t *testing.T) {
	for _, test := range []struct {
		transport, want string
		change          func(*Config)
	}{
		{"tcp", "unknown transport", func(*Config) {}},
		{"", "neither serverUrl nor wgEndpoint", func(c *Config) { *c = Config{} }},
		{"", "clientPrivateKey is not filled in", func(c *Config) { c.ClientPrivateKey, c.WGPrivateKey = wgconf.PrivateKeyGap, wgconf.PrivateKeyGap }},
		{"", "clientPrivateKey: a key is", func(c *Config) { c.ClientPrivateKey += "x" }},
		{"", "does not belong", func(c *Config) { c.ClientPublicKey = sampleHubKey }},
		{"", "serverUrl", func(c *Config) { c.ServerURL = "hub.test:8443" }},
		{"", "serverUrl", func(c *Config) { c.ServerURL = "wss://hub.test:99999" }},
		{"", "serverCertHash", func(c *Config) { c.ServerCertHash = "abcd" }},
		{"quic", "no address for quic", func(c *Config) { c.QUICAddr = noQUIC }},
		{"websocket", "no address for websocket", func(c *Config) { *c = sampleWireGuard() }},
		{"wireguard", "wgPresharedKey (PresharedKey in a .conf) is not filled in", func(c *Config) { c.WGPresharedKey = wgconf.PresharedKeyGap }},
		{"wireguard", "no prefix length", func(c *Config) { c.WGAddressPrefix = 33 }},
		{"wireguard", "wgAllowedIps", func(c *Config) { c.WGAllowedIPs = []string{sampleKey} }},
	} {
		config := sampleConfig()
		test.change(&config)
		_, err := newDialer(config, test.transport, nil)
		if err == nil || !strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), sampleKey) {
			t.Errorf("got %v, want %q", err, test.want)
		}
	}
}

func TestAutoUsesWhatTheConfigHas(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"[quic websocket]": func(*Config) {},
		"[websocket]":      func(c *Config) { c.QUICAddr = noQUIC },
		"[quic]":           func(c *Config) { c.ServerURL, c.QUICAddr = "", "hub.test:8443" },
		"[wireguard]":      func(c *Config) { c.ClientPrivateKey = wgconf.PrivateKeyGap },
	} {
		config := sampleConfig()
		change(&config)
		if got := must(newDialer(config, "", nil)).kinds; fmt.Sprint(got) != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
	if got := must(newDialer(sampleConfig(), "WireGuard", nil)).kinds; !slices.Equal(got, []transport.Kind{transport.WireGuard}) {
		t.Errorf("the override gave %v", got)
	}
}

func TestConfigPrintsNoKey(t *testing.T) {
	var out strings.Builder
	config := sampleConfig()
	fmt.Fprintf(&out, "%v %+v %#v", config, &config, config)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("loaded", "config", config)
	if strings.Contains(out.String(), sampleKey) || !strings.Contains(out.String(), "hub.test") {
		t.Error(out.String())
	}
}

func TestHubNameSurvivesADeadResolver(t *testing.T) {
	want := []netip.Addr{netip.MustParseAddr("192.0.2.1")}
	var failure error
	names := newHubNames(nil)
	names.lookup = func(context.Context, string, string) ([]netip.Addr, error) { return want, failure }
	must(names.resolve(t.Context(), "hub.test"))
	failure = errors.New("no answer")
	if got, err := names.resolve(t.Context(), "hub.test"); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := names.resolve(t.Context(), "other.test"); !errors.Is(err, failure) {
		t.Errorf("an unknown name gave %v", err)
	}
}
