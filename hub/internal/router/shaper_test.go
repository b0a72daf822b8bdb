package router

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"smartvpn/internal/packet"
	"smartvpn/registry"
	"smartvpn/transport"
)

func limit(rate, burst int64) func(*registry.Entry) {
	return func(e *registry.Entry) { e.RateLimitBytesPerSec, e.BurstBytes = &rate, burst }
}

// everyMillisecond offers traffic for a time on the fake clock.
func everyMillisecond(total time.Duration, offer func()) {
	for range total / time.Millisecond {
		offer()
		time.Sleep(time.Millisecond)
		synctest.Wait()
	}
}

func wantBytes(t *testing.T, name string, s *sink, want, slack int) {
	t.Helper()
	if _, got := s.count(); got < want-slack || got > want+slack {
		t.Errorf("%s: %d bytes, want %d ± %d", name, got, want, slack)
	}
}

func TestBucketIsExact(t *testing.T) {
	for name, test := range map[string]struct {
		burst   int64
		segment int
	}{
		"packets":                     {10_400, 1},
		"super-packets":               {10_400, 30},
		"burst smaller than a packet": {100, 1},
		"both":                        {100, 30},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t)
				alice := w.add("alice", limit(104_000, test.burst))
				everyMillisecond(2*time.Second, func() {
					alice.emit(superPacket("10.77.0.2:1", "10.77.0.1:1", test.segment))
					w.FromGateway([]packet.Packet{superPacket("10.77.0.1:2", "10.77.0.2:2", test.segment)})
				})
				wantBytes(t, "up", w.outside, 208_000+int(test.burst), 1040)
				wantBytes(t, "down", &alice.sink, 208_000+int(test.burst), 1040)

				time.Sleep(time.Second)
				status, offered := w.Status("id-alice"), uint64(2*2000*test.segment)
				if passed := (status.BytesFromClient + status.BytesToClient) / 1040; passed+status.Drops["rate-limit"] != offered {
					t.Errorf("%d offered, but status is %+v", offered, status)
				}
			})
		})
	}
}

func TestBucketIsSharedAndKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, func(cfg *Config) { cfg.DefaultRate, cfg.DefaultBurst = 100_000, 10_000 })
		alice, bob := w.add("alice", nil), w.add("bob", limit(0, 0))
		wg := alice.connect(transport.WireGuard)
		everyMillisecond(time.Second, func() {
			alice.connect(transport.WebSocket).emit(sized("10.77.0.2:1", "10.0.5.7:1", 1000))
			wg.emit(sized("10.77.0.2:1", "10.0.5.7:1", 1000))
			w.FromGateway([]packet.Packet{sized("10.77.0.1:1", "10.77.0.3:1", 1000)})
			alice.change(nil)
		})
		wantBytes(t, "the hub's default", w.outside, 110_000, 1000)
		wantBytes(t, "unlimited", &bob.sink, 1_000_000, 0)
	})
}

func TestQueuedPacketsObeyAChange(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*registry.Entry)
		want   int
	}{
		"none":      {nil, 20},
		"unlimited": {limit(0, 0), 20},
		"deny":      {deny("10.77.0.3"), 1},
		"disable":   {func(e *registry.Entry) { e.Enabled = false }, 1},
		"place":     {func(e *registry.Entry) { e.AllowedFrom = []string{"192.0.2.1"} }, 1},
	} {
		for _, queueAt := range []string{"sender", "receiver"} {
			t.Run(name+" at "+queueAt, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					w := newWorld(t)
					peers := map[string]*peer{"sender": w.add("alice", nil), "receiver": w.add("bob", nil)}
					peers[queueAt].change(limit(1000, 1000))
					for i := range 20 {
						peers["sender"].emit(sized("10.77.0.2:1", "10.77.0.3:1", 900+i))
					}
					peers["sender"].change(test.change)
					time.Sleep(time.Minute)
					if got, _ := peers["receiver"].count(); got != test.want {
						t.Fatalf("%d packets arrived, want %d", got, test.want)
					}
					for i, p := range peers["receiver"].kept {
						if len(p.Data) != 900+i {
							t.Fatalf("packet %d is out of order", i)
						}
					}
				})
			})
		}
	}
}

func TestPriorityShares(t *testing.T) {
	for name, test := range map[string]struct {
		priorities []int
		shares     []float64
	}{
		"alone":        {[]int{200}, []float64{1}},
		"equals":       {[]int{100, 100, 100}, []float64{1. / 3, 1. / 3, 1. / 3}},
		"two levels":   {[]int{100, 10}, []float64{.05, .95}},
		"three levels": {[]int{0, 0, 100, 200}, []float64{.45, .45, .05, .05}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const uplink, seconds = 1_000_000, 4
				w := newWorld(t, func(cfg *Config) { cfg.Uplink = uplink })
				var peers []*peer
				var offer []packet.Packet
				for i, priority := range test.priorities {
					p := w.add(string(rune('a'+i)), func(e *registry.Entry) { e.Priority = priority })
					p.discard = true
					// Sizes differ, since shares are of bytes and not of packets.
					data := sized("10.77.0.1:1", p.entry.AssignedIP.String()+":1", 1400-200*i)
					peers, offer = append(peers, p), append(offer, data, data)
				}
				everyMillisecond(seconds*time.Second, func() { w.FromGateway(offer) })
				for i, p := range peers {
					_, bytes := p.count()
					if share := float64(bytes) / (uplink * seconds); math.Abs(share-test.shares[i]) > 0.002 {
						t.Errorf("priority %d got %.4f of the uplink, want %.4f", test.priorities[i], share, test.shares[i])
					}
				}
			})
		})
	}
}

func TestPingDoesNotWaitBehindAFullUplink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, func(cfg *Config) { cfg.Uplink = 2_500_000 })
		greedy := w.add("greedy", func(e *registry.Entry) { e.Priority = 1 })
		quiet := w.add("quiet", nil)
		fill := func() { w.FromGateway([]packet.Packet{superPacket("10.77.0.1:1", "10.77.0.2:1", 60)}) }
		for sent := 1; sent <= 10; sent++ {
			everyMillisecond(20*time.Millisecond, fill)
			w.FromGateway([]packet.Packet{ping("10.77.0.1", "10.77.0.3", false)})
			everyMillisecond(time.Millisecond, fill)
			if got, _ := quiet.count(); got != sent {
				t.Fatalf("ping %d waited more than a millisecond", sent)
			}
		}
		if greedy.drops(dropUplinkFull) == 0 {
			t.Error("the uplink was not full")
		}
	})
}
