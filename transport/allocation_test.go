//go:build !race

// The race detector makes pools forget, so "make test" runs this file without it.

package transport

import (
	"net/netip"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"

	"smartvpn/internal/packet"
)

// ownAllocations counts allocations so far by the function of ours that made
// them. Those that gorilla, quic-go and crypto/tls make are not ours.
func ownAllocations() map[string]int64 {
	runtime.GC() // publishes the profile
	records := make([]runtime.MemProfileRecord, 1<<15)
	n, _ := runtime.MemProfile(records, true)
	counts := map[string]int64{}
	for _, record := range records[:n] {
		frames := runtime.CallersFrames(record.Stack())
		frame, more := frames.Next()
		for more && strings.HasPrefix(frame.Function, "runtime.") {
			frame, more = frames.Next()
		}
		if strings.HasPrefix(frame.Function, "smartvpn/") && !strings.HasSuffix(frame.File, "_test.go") {
			counts[frame.Function] += record.AllocObjects
		}
	}
	return counts
}

func TestOurCodeDoesNotAllocatePerPacket(t *testing.T) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection empties the pools

	onBothCarriers(t, func(t *testing.T, kind Kind) {
		const rounds = 2000
		c := startEchoHub(t, "127.0.0.1", ServerConfig{}).connect(t, kind)
		super := packet.BuildTCP(netip.MustParseAddrPort("10.0.0.2:1"), netip.MustParseAddrPort("10.0.0.1:2"), packet.ACK, 1, nil, make([]byte, 4000))
		super.SegmentSize = 1380
		batch := []Packet{super, randomUDP(1420), randomUDP(64)}

		before := ownAllocations()
		for range rounds {
			if err := c.Send(batch); err != nil {
				t.Fatal(err)
			}
			for len(await(t, "echo", c.packets).Data) != 64 {
				continue
			}
		}
		after := ownAllocations()
		if len(after) == 0 {
			t.Fatal("the profile does not even show the handshake")
		}
		for function, count := range after {
			// Pools and slices fill once; anything per packet would show in every round.
			if count -= before[function]; count > rounds/50 {
				t.Errorf("%s allocated %d times in %d rounds", function, count, rounds)
			}
		}
	})
}
