//go:build linux

package test

import (
	"syscall"
	"testing"
	"time"
)

// endpointSaved is ample time for the hub to store a new endpoint.
const endpointSaved = 2 * time.Second

// busyDevice returns a device with one connection to the LAN and one to another
// client, and a check that both still flow.
func (s *site) busyDevice(t *testing.T, via transport) (d *device, wantFlowing func()) {
	t.Helper()
	d, peer := s.join(t, via), s.join(t, via.other())
	toLAN := d.dial(t, s.printer, printerIP).startStream(t)
	toPeer := d.dial(t, peer.machine, peer.ip).startStream(t)
	return d, func() {
		t.Helper()
		toLAN.wantFlowing(t)
		toPeer.wantFlowing(t)
	}
}

func eachWayToStop(t *testing.T, run func(t *testing.T, stop func(*site))) {
	t.Helper()
	t.Run("stopped", func(t *testing.T) {
		t.Parallel()
		run(t, func(s *site) { s.server.Stop(t) })
	})
	t.Run("killed", func(t *testing.T) {
		t.Parallel()
		run(t, func(s *site) {
			time.Sleep(endpointSaved)
			s.server.Kill()
		})
	})
}

func TestConnectionsSurviveAChangeOfAddress(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(t *testing.T, via transport) {
		d, wantFlowing := newSite(t, siteOptions{}).busyDevice(t, via)
		d.moveTo(t, cafeNet)
		began := time.Now()
		wantFlowing()
		t.Logf("flowing after %.2f s", time.Since(began).Seconds())
	})
}

func TestBusyConnectionsSurviveARestart(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			eachTransport(t, func(t *testing.T, via transport) {
				s := newSite(t, siteOptions{})
				_, wantFlowing := s.busyDevice(t, via)
				time.Sleep(endpointSaved)
				s.server.Signal(t, signal)
				s.server.Wait(t)
				time.Sleep(time.Second) // both ends send meanwhile
				s.serve(t)
				began := time.Now()
				wantFlowing()
				t.Logf("flowing after %.2f s", time.Since(began).Seconds())
			})
		})
	}
}

// A hub that stops for good takes its NAT rules with it, and its host then resets a
// connection whose LAN end sends. So that end only receives until the hub is back.
func TestQuietConnectionsSurviveAStop(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(t *testing.T, via transport) {
		s := newSite(t, siteOptions{})
		d, peer := s.join(t, via), s.join(t, via.other())
		toLAN := d.dial(t, s.printer, printerIP)
		toLAN.wantTransfer(t, 1000)
		toPeer := d.dial(t, peer.machine, peer.ip).startStream(t)
		time.Sleep(time.Second) // for the last acknowledgements
		s.server.Stop(t)
		sent := make(chan error, 1)
		go func() { sent <- transfer(toLAN.near, toLAN.far, 1000) }()
		s.serve(t)
		check(t, <-sent)
		toLAN.wantTransfer(t, 100_000)
		toPeer.wantFlowing(t)
	})
}

func TestIdleClientsReturnAfterAHubRestart(t *testing.T) {
	t.Parallel()
	eachWayToStop(t, func(t *testing.T, stop func(*site)) {
		s := newSite(t, siteOptions{})
		var devices []*device
		for _, via := range transports() {
			devices = append(devices, s.join(t, via))
		}
		time.Sleep(endpointSaved) // until the clients have stopped watching their paths
		stop(s)
		began := time.Now()
		s.serve(t)
		for _, d := range devices {
			s.server.WaitFor(t, "client="+d.name)
			t.Logf("%s was back within %.2f s", d.via, time.Since(began).Seconds())
			if !d.entry(t).Status.Online {
				t.Errorf("%s is offline", d.Name)
			}
		}
	})
}
