//go:build linux

package bench

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"smartvpn/crypto"
	"smartvpn/hub"
	"smartvpn/test/lab"
)

const (
	mtu        = "1420"
	serverAddr = "192.0.2.1"
	// Every tunnel uses these inside.
	innerServer, innerA, innerB = "10.77.0.1", "10.77.0.2", "10.77.0.3"
)

// tunnel is a server with two clients, each on a veth pair of its own.
type tunnel struct {
	server, a, b *lab.Host
	// processes are those of the tunnel itself, whose CPU time counts.
	processes []*lab.Process
	// target is the address at which a reaches the server's host.
	target string
	// direct is set for a mesh, whose clients do not talk through the server.
	direct bool
}

func newTunnel(b *testing.B) *tunnel {
	t := &tunnel{server: lab.NewHost(b, "server"), a: lab.NewHost(b, "a"), b: lab.NewHost(b, "b"), target: innerServer}
	for i, client := range t.clients() {
		device := fmt.Sprint("eth", i)
		lab.Link(b, t.server, device, client, "eth0")
		t.server.AddAddr(b, device, fmt.Sprintf("192.0.2.%d/30", 4*i+1))
		client.AddAddr(b, "eth0", fmt.Sprintf("192.0.2.%d/30", 4*i+2))
	}
	t.b.Run(b, "ip", "route", "add", serverAddr, "via", "192.0.2.5")
	return t
}

func (t *tunnel) clients() []*lab.Host { return []*lab.Host{t.a, t.b} }

func (t *tunnel) start(b *testing.B, host *lab.Host, argv ...string) *lab.Process {
	process := host.Start(b, argv...)
	t.processes = append(t.processes, process)
	return process
}

func succeeds(b *testing.B, host *lab.Host, argv ...string) {
	b.Helper()
	lab.Eventually(b, strings.Join(argv, " "), func() error {
		if result := host.Try(b, argv...); result.Code != 0 {
			return fmt.Errorf("%s%s", result.Stdout, result.Stderr)
		}
		return nil
	})
}

// buildWireGuardGo builds the version that the hub embeds. Distributions ship
// older ones without offloads, which would flatter us.
func buildWireGuardGo(b *testing.B) string {
	path := filepath.Join(b.TempDir(), "wireguard-go")
	if text, err := exec.Command("go", "build", "-o", path, "golang.zx2c4.com/wireguard").CombinedOutput(); err != nil {
		b.Fatalf("build wireguard-go: %v\n%s", err, text)
	}
	return path
}

func (t *tunnel) startWireGuardGo(b *testing.B, program string, host *lab.Host, address, key, rest string) {
	t.start(b, host, program, "-f", "wg0")
	host.WriteFile(b, "wg0.conf", "[Interface]\nPrivateKey="+key+"\n"+rest)
	succeeds(b, host, "wg", "setconf", "wg0", "wg0.conf")
	host.Run(b, "ip", "link", "set", "wg0", "mtu", mtu, "up")
	host.AddAddr(b, "wg0", address+"/16")
}

func wireGuardPeer(key fmt.Stringer, allowed string) string {
	return fmt.Sprintf("[Peer]\nPublicKey=%s\nAllowedIPs=%s\n", key, allowed)
}

const wireGuardEndpoint = "Endpoint=" + serverAddr + ":51820\n"

func (t *tunnel) wireGuardGo(b *testing.B, program string) {
	serverKey, peers := crypto.NewPrivateKey(), "ListenPort=51820\n"
	for i, address := range []string{innerA, innerB} {
		key := crypto.NewPrivateKey()
		peers += wireGuardPeer(key.Public(), address)
		t.startWireGuardGo(b, program, t.clients()[i], address, key.Reveal(), wireGuardPeer(serverKey.Public(), "10.77.0.0/16")+wireGuardEndpoint)
	}
	t.startWireGuardGo(b, program, t.server, innerServer, serverKey.Reveal(), peers)
	t.server.WriteFile(b, "/proc/sys/net/ipv4/ip_forward", "1")
	t.server.WriteFile(b, "/proc/sys/net/ipv4/conf/all/send_redirects", "0")
	t.server.WriteFile(b, "/proc/sys/net/ipv4/conf/wg0/send_redirects", "0")
}

// hubSetup says how to run our own tunnel.
type hubSetup struct {
	transport string
	// wireGuardGo, if set, is the client's program.
	wireGuardGo   string
	serve, create []string
	env           []string
}

func (t *tunnel) hub(b *testing.B, setup hubSetup) {
	program, server := lab.HubBinary(b), t.server.WithEnv(setup.env...)
	t.start(b, server, append([]string{program, "serve", "--endpoint", serverAddr, "--mtu", mtu, "--dns", "none"}, setup.serve...)...)
	succeeds(b, server, program, "status")
	var status hub.Status
	must(b, json.Unmarshal([]byte(server.Run(b, program, "status", "--json")), &status))
	for i, address := range []string{innerA, innerB} {
		host := t.clients()[i]
		create := []string{program, "client", "create", host.Name, "--json", "--ip", address, "--route", "10.77.0.0/16"}
		text := server.Run(b, append(create, setup.create...)...)
		if setup.wireGuardGo == "" {
			host.WriteFile(b, "bundle.json", text)
			t.start(b, host.WithEnv(setup.env...), program, "connect", "bundle.json", "--transport", setup.transport)
			continue
		}
		var bundle hub.Bundle
		must(b, json.Unmarshal([]byte(text), &bundle))
		t.startWireGuardGo(b, setup.wireGuardGo, host, address, bundle.Secrets.WGPrivateKey, wireGuardPeer(status.WGPublicKey, "10.77.0.0/16")+wireGuardEndpoint)
	}
}

// allPolicy gives a client 1,000 rules, of which 400 lie on the measured
// destinations, and a rate limit that is never reached.
func allPolicy() []string {
	allow, deny := []string{"10.77.0.0/16"}, []string{}
	for i := range 599 {
		allow = append(allow, fmt.Sprintf("10.%d.%d.0/24:443/tcp", 100+i/200, i%200))
	}
	for i := range 399 {
		deny = append(deny, fmt.Sprintf("10.77.0.0/%d:%d", 16+i%9, 10_000+2*i))
	}
	return []string{"--allow-to", strings.Join(allow, ","), "--deny-to", strings.Join(deny, ","), "--allow-from", "192.0.2.0/24", "--rate", "100gbit"}
}

func (t *tunnel) openVPN(b *testing.B) {
	identity := func(host *lab.Host) (fingerprint string) {
		host.Run(b, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
			"-subj", "/CN="+host.Name, "-keyout", "key.pem", "-out", "cert.pem")
		_, fingerprint, _ = strings.Cut(host.Run(b, "openssl", "x509", "-in", "cert.pem", "-noout", "-fingerprint", "-sha256"), "=")
		return fingerprint
	}
	const common = "dev tun\ntun-mtu " + mtu + "\ncert cert.pem\nkey key.pem\ndisable-dco\ndata-ciphers AES-256-GCM\n"
	serverPrint := identity(t.server)
	t.server.WriteFile(b, "vpn.conf", common+"proto tcp4-server\nserver 10.77.0.0 255.255.255.0\ntopology subnet\ndh none\n"+
		"client-to-client\ntcp-nodelay\n<peer-fingerprint>\n"+identity(t.a)+identity(t.b)+"</peer-fingerprint>\n")
	const ready = "Initialization Sequence Completed"
	t.start(b, t.server, "openvpn", "vpn.conf").WaitFor(b, ready)
	// In turn, since addresses are handed out in order.
	for _, host := range t.clients() {
		host.WriteFile(b, "vpn.conf", common+"client\nproto tcp4-client\nremote "+serverAddr+"\npeer-fingerprint "+serverPrint)
		t.start(b, host, "openvpn", "vpn.conf").WaitFor(b, ready)
	}
}

func (t *tunnel) nebula(b *testing.B) {
	t.direct = true
	dir := t.server.Dir
	t.server.Run(b, "nebula-cert", "ca", "-name", "bench")
	for address, host := range map[string]*lab.Host{innerServer: t.server, innerA: t.a} {
		t.server.Run(b, "nebula-cert", "sign", "-name", host.Name, "-ip", address+"/16")
		host.WriteFile(b, "nebula.yml", fmt.Sprintf(`
pki: {ca: %[1]s/ca.crt, cert: %[1]s/%[2]s.crt, key: %[1]s/%[2]s.key}
static_host_map: {%[3]q: ["%[4]s:4242"]}
listen: {host: 0.0.0.0, port: 4242, read_buffer: 7340032, write_buffer: 7340032, udp_offloads: true}
tun: {mtu: %[5]s, use_offloads: true}
cipher: aes
firewall:
  outbound: [{port: any, proto: any, host: any}]
  inbound: [{port: any, proto: any, host: any}]
`, dir, host.Name, innerServer, serverAddr, mtu))
		t.start(b, host, "nebula", "-config", "nebula.yml")
	}
}
