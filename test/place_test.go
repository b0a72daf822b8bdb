//go:build linux

package test

import (
	"fmt"
	"strings"
	"testing"

	"smartvpn/test/lab"
)

func TestConnectFrom(t *testing.T) {
	t.Parallel()
	// A WebSocket client may learn of its move only from a missed keepalive.
	s := newSite(t, siteOptions{config: "keepaliveIntervalSecs: 3\n"})
	const abroad = abroadNet + ".0/24"

	t.Run("handshake", func(t *testing.T) {
		t.Parallel()
		eachTransport(t, func(t *testing.T, via transport) {
			d := s.newDevice(t, via)
			d.register(t, splitTunnel, "--allow-from", abroad)
			d.connect(t)
			d.wantRefused(t, "not allowed to connect from this address")

			p := d.probe(s.printer, printerIP)
			d.manage(t, "update", "--allow-from", homeNet+".0/24")
			d.resume(t, p)

			transfer := d.dial(t, s.printer, printerIP).startStream(t)
			d.manage(t, "update", "--deny-from", inNet(homeNet, d.number))
			transfer.wantStopped(t)
			p.wantBlocked(t)
		})
	})

	t.Run("roam", func(t *testing.T) {
		t.Parallel()
		eachTransport(t, func(t *testing.T, via transport) {
			d := s.join(t, via, "--deny-from", abroad)
			p := d.probe(s.printer, printerIP)
			p.wantEcho(t)
			transfer := d.dial(t, s.printer, printerIP).startStream(t)

			d.wantSeenAt(t, d.moveTo(t, cafeNet))
			transfer.wantFlowing(t)

			address := d.moveTo(t, abroadNet)
			transfer.wantStopped(t)
			d.wantRefused(t, "not allowed to connect from this address")

			d.manage(t, "update", "--deny-from", "")
			d.resume(t, p)
			d.wantSeenAt(t, address)
		})
	})
}

// wantRefused shows that the device passes nothing, and that a native client
// tells its user why.
func (d *device) wantRefused(t *testing.T, why string) {
	t.Helper()
	p := d.probe(d.site.printer, printerIP)
	p.wantBlocked(t)
	if d.client != nil {
		d.client.WaitFor(t, why)
	}
	p.wantBlocked(t)
}

func (d *device) wantSeenAt(t *testing.T, address string) {
	t.Helper()
	lab.Eventually(t, "the hub to see the device at "+address, func() error {
		if seen := d.entry(t).Status.RemoteAddr; !strings.HasPrefix(seen, address+":") {
			return fmt.Errorf("it is at %q", seen)
		}
		return nil
	})
}
