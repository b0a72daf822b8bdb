//go:build linux

package test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"smartvpn/crypto"
	"smartvpn/test/lab"
)

func TestImportedClientsKeepTheirFiles(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"./old0.conf", "--device=old0"} {
		t.Run(filepath.Base(source), func(t *testing.T) {
			t.Parallel()
			lab.Need(t, "wg", "wg-quick", "wireguard-go")
			s := wireSite(t, siteOptions{})
			key := crypto.NewPrivateKey()
			conf := "[Interface]\nAddress = 10.31.0.1/24\nListenPort = 4500\nPrivateKey = " + key.Reveal() + "\n"
			var devices []*device
			for i := range 2 {
				d := s.newDevice(t, wgQuick)
				d.files, d.ip = d.Dir, fmt.Sprint("10.31.0.", 7+i)
				own, preshared := crypto.NewPrivateKey(), crypto.NewPresharedKey().Reveal()
				conf += fmt.Sprintf("[Peer]\nPublicKey = %s\nPresharedKey = %s\nAllowedIPs = %s/32\n", own.Public(), preshared, d.ip)
				d.WriteFile(t, d.name+".conf", fmt.Sprintf("[Interface]\nPrivateKey = %s\nAddress = %s/24\n[Peer]\nPublicKey = %s\nPresharedKey = %s\n"+
					"AllowedIPs = 10.0.0.0/8\nEndpoint = %s:4500\nPersistentKeepalive = 25\n", own.Reveal(), d.ip, key.Public(), preshared, hubOuter))
				devices = append(devices, d)
			}
			s.hub.WriteFile(t, "old0.conf", conf)
			s.hub.Run(t, "wg-quick", "up", "./old0.conf")
			for _, d := range devices {
				d.connect(t)
				d.wantPing(t, "10.31.0.1")
				d.disconnect(t)
			}

			if source == "--device=old0" {
				s.run(t, "import", source)
				s.hub.Run(t, "wg-quick", "down", "./old0.conf")
			} else {
				s.hub.Run(t, "wg-quick", "down", source)
				s.run(t, "import", source)
			}
			lab.Eventually(t, "the old server to free its port", func() error {
				if sockets := s.hub.Run(t, "ss", "-Hlun"); strings.Contains(sockets, ":4500") {
					return fmt.Errorf("still there: %s", sockets)
				}
				return nil
			})
			s.serve(t)
			for _, d := range devices {
				d.connect(t)
				d.probe(s.printer, printerIP).wantEcho(t)
			}
			devices[0].probe(devices[1].machine, devices[1].ip).wantEcho(t)

			late := fmt.Sprintf("# late\n[Peer]\nPublicKey = %s\nAllowedIPs = 10.31.0.20/32\n", crypto.NewPrivateKey().Public())
			s.hub.WriteFile(t, "more", conf+strings.Repeat("#\n", 1<<19)+late)
			if out := s.run(t, "import", "more"); !strings.Contains(out, "Imported 1 of 3") {
				t.Errorf("a larger file through the socket gave:\n%s", out)
			}
		})
	}
}
