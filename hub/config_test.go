package hub_test

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"smartvpn/crypto"
	"smartvpn/hub"
	"smartvpn/registry"
)

func load(t *testing.T, text string) (hub.Config, error) {
	path := filepath.Join(t.TempDir(), "hub.yaml")
	ok(t, os.WriteFile(path, []byte(text), 0o600))
	return hub.LoadConfig(path)
}

func TestABadSettingIsNamedAndChangesNothing(t *testing.T) {
	base := stored(t)
	h := open(t, base)
	create(t, h, "alice", registry.Change{})
	before := export(t, h, "alice", hub.FormatSmartVPN)
	ok(t, h.Close())

	for _, line := range []string{
		`endpoint: "a\nPostUp = x"`, "endpoint: vpn.example.com:443", "endpoint: 0.0.0.0", "listenAddr: 8443",
		`quicListenAddr: ":70000"`, "wgListenPort: -1", "wgListenPort: 8443", "wgListenPort: 0", "transportMode: tcp",
		"subnet: 10.0.0.5/24", "subnet: 10.0.0.0/31", `subnet: "fd00::/64"`, "subnet: 127.0.0.0/16", "subnet: 10.0.0.0/7",
		"subnet6: 10.0.0.0/8", `subnet6: "fd00::/126"`, "dns: [none, 10.0.0.53]", "dns: [corp.example]", `dns: ["a b"]`,
		"mtu: 0", "mtu: 1279", "lans: [x]", "gateway: bridge", "uplinkBytesPerSec: -1", "defaultBurstBytes: -1",
		"defaultRateLimitBytesPerSec: -1", "tlsCert: a.pem", "tlsCert: a.pem\ntlsKey: b.pem", "noTls: true\ntlsCert: a\ntlsKey: b",
		"publicUrl: ftp://example.com", "publicUrl: https://u:p@example.com", "trustedProxies: [x]", "privateKey: x",
		"privateKey: " + crypto.NewPrivateKey().Reveal(), "publicKey: " + newPublicKey(), "keepaliveIntervalSecs: 0",
		"quicIdleTimeoutSecs: 25", "wgPeers: [{publicKey: x}]", "clients: [{clientId: keyless}]\nsubnet: 10.9.0.0/24",
	} {
		cfg := must(load(t, line))(t).Over(hub.Config{DataDir: base.DataDir, Endpoint: "other.example.com"})
		field, _, _ := strings.Cut(line, ":")
		wrongly, err := hub.Open(t.Context(), cfg)
		if err == nil {
			ok(t, wrongly.Close())
			t.Fatalf("%q was accepted", line)
		}
		refused(t, err, hub.ErrInvalid, field)
	}
	equal(t, "the config", export(t, open(t, hub.Config{DataDir: base.DataDir}), "alice", hub.FormatSmartVPN), before)

	fresh := filepath.Join(t.TempDir(), "data")
	refused(t, errOf(hub.Open(t.Context(), hub.Config{DataDir: fresh, MTU: new(1)})), hub.ErrInvalid, "mtu")
	refused(t, errOf(os.Stat(fresh)), os.ErrNotExist, "")
}

func TestLoadConfig(t *testing.T) {
	for _, text := range []string{"\ufeffenableNat: false\r\nMTU: 1300\r\n", `{"enableNat": false, "mtu": 1300}`} {
		if got := must(load(t, text))(t); !reflect.DeepEqual(got, hub.Config{EnableNAT: new(false), MTU: new(1300)}) {
			t.Errorf("%q gave %+v", text, got)
		}
	}
	refused(t, errOf(load(t, "subnett: 10.0.0.0/8")), nil, "subnett")
	refused(t, errOf(load(t, "clients: [{clientId: a, allowTo: []}]")), nil, "allowTo")
}

func fillFields(target reflect.Value, text string) {
	for _, value := range target.Fields() {
		switch value.Kind() {
		case reflect.String:
			value.SetString(text)
		case reflect.Pointer:
			value.Set(reflect.New(value.Type().Elem()))
		case reflect.Struct:
			fillFields(value, text)
		default:
			value.Set(reflect.MakeSlice(value.Type(), len(text)%2, 1))
		}
	}
}

func TestOverCoversEveryField(t *testing.T) {
	var given, base hub.Config
	fillFields(reflect.ValueOf(&given).Elem(), "given")
	fillFields(reflect.ValueOf(&base).Elem(), "base")
	base.MTU = new(1300)
	if !reflect.DeepEqual(hub.Config{}.Over(base), base) || !reflect.DeepEqual(given.Over(base), given) {
		t.Error("Over loses a field")
	}
}

func TestSettingsAreRememberedAndAChangeCountsConfigs(t *testing.T) {
	cfg := stored(t)
	cfg.ListenAddr, cfg.Subnet, cfg.DNS, cfg.MTU = ":9443", "10.9.0.0/24", []string{"10.0.0.53"}, new(1300)
	h := open(t, cfg)
	create(t, h, "alice", registry.Change{})
	create(t, h, "native", registry.Change{WGPublicKey: registry.Reset[string]()})
	before := export(t, h, "alice", hub.FormatSmartVPN)
	contains(t, before, "vpn.example.com:9443", "10.9.0.2", "10.0.0.53", "1300")

	reopen := func(cfg hub.Config, dir string) {
		ok(t, h.Close())
		cfg.DataDir = dir
		h = open(t, cfg)
	}
	reopen(hub.Config{}, cfg.DataDir)
	equal(t, "the config", export(t, h, "alice", hub.FormatSmartVPN), before)
	equal(t, "the warnings", warnings(t, h), "")

	reopen(hub.Config{WGListenPort: new(51821)}, cfg.DataDir)
	contains(t, warnings(t, h), "wgListenPort (51820 to 51821)", "outdates 1 client config;")
	reopen(hub.Config{Endpoint: "192.168.1.5", Subnet: "10.8.0.0/24", DNS: []string{"none"}}, cfg.DataDir)
	contains(t, warnings(t, h), "outdates 2 client configs", "private address")
	contains(t, export(t, h, "alice", hub.FormatWireGuard), "192.168.1.5:51821", "10.8.0.2/32, fd77::2/128\nMTU")
}

func TestListedClientsAreRegisteredOnce(t *testing.T) {
	key, peer := crypto.NewPrivateKey(), newPublicKey()
	cfg := must(load(t, fmt.Sprintf(`
privateKey: %s
clients:
  - {clientId: alice, publicKey: %s, tags: [staff]}
  - {clientId: bob, publicKey: %s}
wgPeers:
  - {clientId: office, publicKey: %s, allowedIps: [10.77.0.9/32, 192.168.7.0/24]}
`, key.Reveal(), newPublicKey(), newPublicKey(), peer)))(t).Over(stored(t))
	h := open(t, cfg)
	equal(t, "the clients", names(t, h), "alice bob office")
	equal(t, "the hub's key", must(h.Status(t.Context()))(t).PublicKey, key.Public())
	office := must(h.GetClient(t.Context(), "office"))(t)
	equal(t, "the peer", fmt.Sprint(office.WGPublicKey, office.AssignedIP, office.Subnets), peer+" 10.77.0.9 [192.168.7.0/24]")

	must(h.DisableClient(t.Context(), "alice"))(t)
	ok(t, h.RemoveClient(t.Context(), "bob"))
	ok(t, h.Close())
	h = open(t, cfg)
	equal(t, "the clients", names(t, h), "alice office")
	equal(t, "enabled", must(h.GetClient(t.Context(), "alice"))(t).Enabled, false)
}

func TestConfigsHoldWhatTheModeServes(t *testing.T) {
	for settings, want := range map[string]string{
		"transportMode: all":       "auto|wss://vpn.example.com:8443/||true",
		"transportMode: both":      "auto|wss://vpn.example.com:8443/||false",
		"transportMode: quic":      "quic|wss://vpn.example.com:8443/||false",
		"transportMode: websocket": "websocket|wss://vpn.example.com:8443/|none|false",
		"transportMode: wireguard": "wireguard|||true",
		`quicListenAddr: ":443"`:   "auto|wss://vpn.example.com:8443/|vpn.example.com:443|true",
		`endpoint: "2001:db8::1"`:  "auto|wss://[2001:db8::1]:8443/||true",
		"noTls: true":              "auto|ws://vpn.example.com:8443/|vpn.example.com:8443|true",

		"publicUrl: https://example.com/vpn": "auto|wss://example.com/vpn/|vpn.example.com:8443|true",
	} {
		b := create(t, open(t, must(load(t, settings))(t).Over(stored(t))), "alice", registry.Change{})
		c := b.SmartVPNConfig
		equal(t, settings, fmt.Sprintf("%s|%s|%s|%t", c.Transport, c.ServerURL, c.QUICAddr, b.WireGuardConfig != ""), want)
		equal(t, settings+": a WireGuard half", c.WGPrivateKey != "", b.WireGuardConfig != "")
	}
}

func TestDefaultRoutes(t *testing.T) {
	const vpn = "10.77.0.0/16 fd77::/64"
	for _, c := range []struct {
		nat    bool
		change registry.Change
		want   string
	}{
		{true, registry.Change{}, "0.0.0.0/0 ::/0"},
		{false, registry.Change{Subnets: set("192.168.8.0/24")}, vpn + " 192.168.7.0/24"},
		{true, registry.Change{AllowedTo: set("none")}, vpn},
		{false, registry.Change{AllowedTo: set("tag:servers", "10.77.0.9")}, vpn},
		{true, registry.Change{AllowedTo: set("10.0.5.7:443/tcp", "10.0.5.7:53/udp", "[fd00::/64]:22")}, vpn + " 10.0.5.7/32 fd00::/64"},
		{true, registry.Change{AllowedTo: set("192.168.8.0/24"), Subnets: set("192.168.8.0/24")}, vpn},
		{true, registry.Change{AllowedTo: set("10.0.5.0/24"), Routes: set("10.0.0.0/8")}, "10.0.0.0/8"},
	} {
		cfg := stored(t)
		cfg.EnableNAT = &c.nat
		h := open(t, cfg)
		create(t, h, "office", registry.Change{Subnets: set("192.168.7.0/24")})
		equal(t, "the routes", strings.Join(create(t, h, "alice", c.change).SmartVPNConfig.WGAllowedIPs, " "), c.want)
	}
}
