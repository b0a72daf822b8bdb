//go:build linux

package test

import (
	"errors"
	"testing"

	"smartvpn/test/lab"
)

func TestQuotaCutsOffAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(t *testing.T, via transport) {
		s := newSite(t, siteOptions{})
		d := s.join(t, via, "--quota", "4MB")
		echo := d.probe(s.printer, printerIP)
		c := d.dial(t, s.printer, printerIP)
		c.wantTransfer(t, smallTransfer)
		echo.wantEcho(t)

		c.startStream(t)
		lab.Eventually(t, "the quota to run out", func() error {
			if d.entry(t).Status.Online {
				return errors.New("still online")
			}
			return nil
		})
		d.wantRefused(t, "quota")
		s.server.Stop(t)
		s.serve(t)
		echo.wantBlocked(t)

		d.manage(t, "update", "--quota", "unlimited")
		d.resume(t, echo)
	})
}
