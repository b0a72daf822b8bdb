//go:build linux

package test

import (
	"fmt"
	"testing"
	"time"

	"smartvpn/test/lab"
)

const (
	limitRate  = 100_000 // bytes a second
	limitBurst = 16 << 10
	limitBytes = 250_000
)

func limitFlags() []string { return []string{"--rate", "800kbit", "--burst", "16KiB"} }

// wantWithinLimit bounds speed from above only, which a slow machine cannot break.
func wantWithinLimit(t *testing.T, start time.Time, bytes int) {
	t.Helper()
	elapsed := time.Since(start)
	if allowed := limitBurst + int(elapsed.Seconds()*limitRate); bytes > allowed {
		t.Errorf("%d bytes passed in %v; the limit allows %d", bytes, elapsed, allowed)
	}
}

func TestRateLimit(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	eachTransport(t, func(t *testing.T, via transport) {
		d := s.join(t, via, limitFlags()...)
		d.wantPing(t, printerIP)
		c := d.dial(t, s.printer, printerIP)
		for _, way := range []connection{c, {near: c.far, far: c.near}} {
			start := time.Now()
			check(t, transfer(way.near, way.far, limitBytes))
			wantWithinLimit(t, start, limitBytes)
		}

		// Under the limit this would take twice as long as the lab ever waits.
		d.manage(t, "update", "--rate", "unlimited")
		defer time.AfterFunc(lab.Patience, func() { _ = c.far.Close() }).Stop()
		check(t, transfer(c.near, c.far, 2*limitRate*int64(lab.Patience/time.Second)))
	})

	t.Run("shared by transports", func(t *testing.T) {
		t.Parallel()
		first, second := s.join(t, wgQuick, limitFlags()...), s.newDevice(t, quic)
		second.name, second.files = first.name, first.files
		second.connect(t)
		probes := []probe{first.probe(s.vault, vaultIP).sized(1000), second.probe(s.vault, vaultIP).sized(1000)}
		for _, p := range probes {
			p.wantEcho(t)
		}

		// Each transport is offered twice the limit.
		start, passed := time.Now(), 0
		for ; passed < limitBytes; time.Sleep(5 * time.Millisecond) {
			if time.Since(start) > lab.Patience {
				t.Fatalf("only %d bytes passed", passed)
			}
			passed = 0
			for i, p := range probes {
				word := fmt.Sprint("flood", i)
				check(t, p.send(word))
				passed += s.vault.arrived(word).bytes
			}
		}
		wantWithinLimit(t, start, passed)
	})
}
