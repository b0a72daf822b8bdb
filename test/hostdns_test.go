//go:build linux

package test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"smartvpn/test/lab"
)

// labZone is a DNS server with IPv4 addresses only, which remembers what it was asked.
type labZone struct {
	mu    sync.Mutex
	names map[string]string
	asked map[string]bool
}

func serveLabZone(t *testing.T, host *lab.Host, ip string, names map[string]string) *labZone {
	t.Helper()
	zone := &labZone{names: names, asked: map[string]bool{}}
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	conn := host.ListenPacket(t, "udp4", ip+":53")
	serving.Go(func() {
		for buf := make([]byte, dns.MaxMsgSize); ; {
			n, from, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			if question := new(dns.Msg); question.Unpack(buf[:n]) == nil && len(question.Question) == 1 {
				reply, _ := zone.answer(question).Pack()
				_, _ = conn.WriteTo(reply, from)
			}
		}
	})
	return zone
}

func (z *labZone) answer(request *dns.Msg) *dns.Msg {
	z.mu.Lock()
	defer z.mu.Unlock()
	question, reply := request.Question[0], new(dns.Msg).SetReply(request)
	reply.RecursionAvailable = true
	name := strings.ToLower(strings.TrimSuffix(question.Name, "."))
	z.asked[name] = true
	if ip, ok := z.names[name]; !ok {
		reply.Rcode = dns.RcodeNameError
	} else if question.Qtype == dns.TypeA {
		header := dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET}
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: net.ParseIP(ip)}}
	}
	return reply
}

func (z *labZone) set(name, ip string) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.names[name] = ip
}

func (z *labZone) wasAsked(name string) bool {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.asked[name]
}

// hostLookup asks as any program on the host would.
func hostLookup(t *testing.T, host *lab.Host, name string) string {
	t.Helper()
	return host.WithEnv("RES_OPTIONS=timeout:1 attempts:1").Try(t, "getent", "ahostsv4", name).Stdout
}

func wantHostLookup(t *testing.T, host *lab.Host, name, ip string) {
	t.Helper()
	lab.Eventually(t, name+" to be "+ip, func() error {
		if got := hostLookup(t, host, name); !strings.HasPrefix(got, ip+" ") {
			return fmt.Errorf("got %q with:\n%s", got, host.ReadFile(t, "/etc/resolv.conf"))
		}
		return nil
	})
}

// The home router's resolver is on the devices' own network, which no tunnel covers.
const (
	homeResolver   = homeNet + ".254"
	homeResolvConf = "nameserver " + homeResolver + "\nsearch home.test\n"
)

// hostDNSSetups each put a device's DNS in the hands of one manager, with the
// home resolver. They return the host with that manager's programs at hand.
func hostDNSSetups() map[string]func(*testing.T, *lab.Host) *lab.Host {
	script := func(text string) func(*testing.T, *lab.Host) *lab.Host {
		return func(t *testing.T, host *lab.Host) *lab.Host {
			t.Helper()
			host.WriteFile(t, "/run/home.conf", homeResolvConf)
			host.Run(t, "sh", "-ec", text)
			return host
		}
	}
	return map[string]func(*testing.T, *lab.Host) *lab.Host{
		"file":       script("cp /run/home.conf /etc/resolv.conf"),
		"symlink":    script("ln -sf /run/home.conf /etc/resolv.conf"),
		"bind-mount": script("mount --bind /run/home.conf /etc/resolv.conf"),
		"openresolv": func(t *testing.T, host *lab.Host) *lab.Host {
			t.Helper()
			if !strings.Contains(host.Try(t, "resolvconf", "--version").Stdout, "openresolv") {
				lab.Unavailable(t, "openresolv is not installed; `make test` unpacks it on Debian and Ubuntu")
			}
			return script("resolvconf -u; resolvconf -a eth0 </run/home.conf")(t, host)
		},
		"debian-resolvconf": func(t *testing.T, host *lab.Host) *lab.Host {
			t.Helper()
			return script(`
				rm -rf /etc/resolvconf; cp -R "$UNPACKED/etc/resolvconf" /etc
				mkdir -p /run/resolvconf/interface; ln -sf /run/resolvconf/resolv.conf /etc/resolv.conf
				resolvconf --enable-updates; resolvconf -a eth0 </run/home.conf`)(t, withUnpacked(t, host, "sbin/resolvconf"))
		},
		"systemd-resolved": startResolved,
	}
}

// withUnpacked puts programs from unpack-resolvers.sh first in a host's PATH.
// They are mounted on the host, since other users may not reach their folder.
func withUnpacked(t *testing.T, host *lab.Host, programs ...string) *lab.Host {
	t.Helper()
	host.Run(t, "sh", "-ec", `mkdir /run/unpacked /run/bin; mount --bind "$0" /run/unpacked`, host.Run(t, "lab-resolvers"))
	for _, program := range programs {
		host.Run(t, "ln", "-s", filepath.Join("/run/unpacked", program), "/run/bin")
	}
	return host.WithEnv("UNPACKED=/run/unpacked", "PATH=/run/bin:"+os.Getenv("PATH")+":/usr/sbin:/sbin")
}

const labBusConfig = `<busconfig>
	<listen>unix:path=/run/dbus/system_bus_socket</listen>
	<auth>EXTERNAL</auth>
	<policy context="default">
		<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
	</policy>
</busconfig>`

func startResolved(t *testing.T, host *lab.Host) *lab.Host {
	t.Helper()
	host.As("nobody").Run(t, "true") // systemd-resolved needs a second user
	host = withUnpacked(t, host, "bin/resolvectl")
	libraries := host.Run(t, "sh", "-c", `printf %s: $UNPACKED/lib/*-linux-* $UNPACKED/lib/*/systemd; printf %s $UNPACKED/lib/systemd`)
	host = host.WithEnv("LD_LIBRARY_PATH=" + libraries)
	host.WriteFile(t, "/run/dbus/lab.conf", labBusConfig)
	host.WriteFile(t, "/etc/systemd/resolved.conf", "[Resolve]\nFallbackDNS=\nLLMNR=no\nMulticastDNS=no\nDNSSEC=no\n")
	host.Run(t, "sh", "-ec", `
		rm -rf /etc/systemd/resolved.conf.d
		grep -q ^systemd-resolve: /etc/passwd || echo systemd-resolve:x:989:989::/:/bin/false >>/etc/passwd
		[ -s /etc/machine-id ] || echo 0123456789abcdef0123456789abcdef >/etc/machine-id
		mkdir -p /run/systemd; ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf`)
	host.Start(t, "/run/unpacked/bin/dbus-daemon", "--config-file=/run/dbus/lab.conf", "--print-address").WaitFor(t, "unix:")
	host.Start(t, "/run/unpacked/lib/systemd/systemd-resolved")
	lab.Eventually(t, "systemd-resolved", func() error {
		result := host.Try(t, "sh", "-ec", "resolvectl dns eth0 "+homeResolver+"; resolvectl domain eth0 home.test; grep home.test /etc/resolv.conf")
		if result.Code != 0 {
			return fmt.Errorf("%+v", result)
		}
		return nil
	})
	return host
}
