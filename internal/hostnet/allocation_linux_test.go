//go:build !race

// The race detector makes pools forget, so "make test" runs this file without it.

package hostnet

import (
	"net/netip"
	"slices"
	"testing"

	"smartvpn/internal/packet"
	"smartvpn/test/lab"
)

func TestPacketPathDoesNotAllocate(t *testing.T) {
	for _, noOffload := range []string{"0", "1"} {
		t.Setenv("HUB_NO_OFFLOAD", noOffload)
		tun := openTUN(t, lab.NewHost(t, "a"), "10.8.0.1/24")
		ping := packet.BuildEcho(netip.MustParseAddr("10.8.0.2"), netip.MustParseAddr("10.8.0.1"), false, 1, 1, nil)
		pings := slices.Repeat([]packet.Packet{ping}, 8)
		allocations := testing.AllocsPerRun(200, func() {
			must(t, tun.Write(pings))
			for answers := 0; answers < len(pings); {
				batch, err := tun.Read()
				must(t, err)
				answers += len(batch)
			}
		})
		if allocations != 0 {
			t.Errorf("HUB_NO_OFFLOAD=%s: %v allocations a batch", noOffload, allocations)
		}
	}
}
