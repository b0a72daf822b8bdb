package client

import (
	"errors"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"smartvpn/transport"
)

func eachNative(t *testing.T, test func(t *testing.T, hub *echoHub, kind string)) {
	for _, kind := range []string{"quic", "websocket", "auto"} {
		t.Run(kind, func(t *testing.T) { test(t, newEchoHub(t), kind) })
	}
}

func stopReason(t *testing.T, c *Client) error {
	t.Helper()
	eventually(t, "the client stop", func() bool { return c.Status().State == Stopped })
	return c.Wait()
}

func TestPacketsCrossEveryTransport(t *testing.T) {
	for _, kind := range []string{"quic", "websocket", "wireguard"} {
		t.Run(kind, func(t *testing.T) {
			var states []State
			c, device := connect(t, newEchoHub(t).config(), kind, func(s Status) { states = append(states, s.State) })
			device.echoes(t)
			if err := c.WaitUp(t.Context()); err != nil || !strings.Contains(c.Status().String(), "over "+kind+" as 10.77.0.2") {
				t.Errorf("got %v, %v", c.Status(), err)
			}
			if err := errors.Join(c.Close(), c.Close(), c.Wait()); err != nil || !device.isClosed() {
				t.Errorf("closing: %v, device closed: %v", err, device.isClosed())
			}
			if !slices.Equal(states, []State{Connecting, Up, Stopped}) || !errors.Is(c.WaitUp(t.Context()), ErrClosed) {
				t.Errorf("states %v, then %v", states, c.WaitUp(t.Context()))
			}
		})
	}
}

func TestAutoFallsBackWhereUDPIsSwallowed(t *testing.T) {
	hub := newEchoHub(t)
	hole := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer hole.Close()
	config := hub.config()
	config.QUICAddr = hole.LocalAddr().String()
	c, device := connect(t, config, "auto", nil)
	device.echoes(t)
	if got := c.Status().Transport; got != transport.WebSocket {
		t.Errorf("connected over %s", got)
	}
}

func TestDeviceOutlivesAHubRestart(t *testing.T) {
	eachNative(t, func(t *testing.T, hub *echoHub, kind string) {
		c, device := connect(t, hub.config(), kind, nil)
		device.echoes(t)
		hub.stop()
		eventually(t, "the outage", func() bool { return c.Status().State == Reconnecting })
		hub.start()
		device.echoes(t)
	})
}

func TestDeviceFollowsTheGrant(t *testing.T) {
	eachNative(t, func(t *testing.T, hub *echoHub, kind string) {
		_, device := connect(t, hub.config(), kind, nil)
		device.echoes(t)
		grant := testGrant()
		grant.MTU, grant.Routes = 1300, append(grant.Routes, netip.MustParsePrefix("10.0.5.0/24"))
		hub.latest().Update(grant)
		eventually(t, "the new grant", func() bool { return reflect.DeepEqual(device.configured(), grant) })
	})
}

func TestRefusalOfTheFirstConnectionEndsTheRun(t *testing.T) {
	eachNative(t, func(t *testing.T, hub *echoHub, kind string) {
		for _, reason := range []error{transport.ReasonUnknownKey, transport.ReasonDisabled, transport.ReasonExpired, transport.ReasonWrongPlace} {
			hub.refuse(reason)
			c, device := connect(t, hub.config(), kind, nil)
			if err := stopReason(t, c); !errors.Is(err, reason) || !errors.Is(c.WaitUp(t.Context()), reason) || !device.isClosed() {
				t.Errorf("got %v, want %v and a closed device", err, reason)
			}
		}
	})
}

func TestFinalReasonsStopARunningClient(t *testing.T) {
	eachNative(t, func(t *testing.T, hub *echoHub, kind string) {
		for _, reason := range []transport.Reason{transport.ReasonReplaced, transport.ReasonRemoved, transport.ReasonRotated, transport.ReasonUnknownKey} {
			c, device := connect(t, hub.config(), kind, nil)
			device.echoes(t)
			hub.latest().Close(reason)
			if err := stopReason(t, c); !errors.Is(err, reason) {
				t.Errorf("got %v, want %v", err, reason)
			}
		}
	})
}

func TestEnablingRestoresARunningClient(t *testing.T) {
	eachNative(t, func(t *testing.T, hub *echoHub, kind string) {
		c, device := connect(t, hub.config(), kind, nil)
		device.echoes(t)
		hub.refuse(transport.ReasonDisabled)
		hub.latest().Close(transport.ReasonDisabled)
		eventually(t, "repeated refusals", func() bool {
			_, refused := hub.seen()
			return refused >= 2 && errors.Is(c.Status().Err, transport.ReasonDisabled)
		})
		hub.refuse(nil)
		device.echoes(t)
	})
}

func TestDeviceThatCannotBeConfiguredStopsTheClient(t *testing.T) {
	device := newMemoryDevice()
	device.failure = errors.New("no such route")
	c := start(device, must(newDialer(newEchoHub(t).config(), "websocket", nil)), nil)
	if err := stopReason(t, c); !errors.Is(err, device.failure) || !device.isClosed() {
		t.Errorf("got %v", err)
	}
}
