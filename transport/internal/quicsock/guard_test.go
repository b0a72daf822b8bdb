package quicsock

import (
	"net/netip"
	"slices"
	"testing"

	"smartvpn/internal/udp"
)

func TestGuard(t *testing.T) {
	office, home, denied := netip.MustParseAddrPort("10.0.0.1:1"), netip.MustParseAddrPort("10.0.0.2:1"), netip.MustParseAddrPort("10.0.0.3:1")
	g := NewGuard()
	newID := func() []byte {
		id, _ := g.GenerateConnectionID()
		return id.Bytes()
	}
	expect := func(want bool, what string, id []byte, from netip.AddrPort) {
		t.Helper()
		handshake := slices.Concat([]byte{0xe0, 0, 0, 0, 1, IDLength}, id, []byte{0, 2, 9, 9})
		for _, prefix := range [][]byte{nil, handshake} {
			data := slices.Concat(prefix, []byte{0x40}, id, []byte("payload"))
			g.screen([]udp.Datagram{{Data: data, Path: udp.Path{Remote: from}}})
			if passed := data[len(data)-1] != 0; passed != want {
				t.Errorf("%s, after %d bytes of long header: passed is %v", what, len(prefix), passed)
			}
		}
	}
	peer := g.Add(office)
	used, spare := newID(), newID()
	expect(true, "from where it began", used, office)
	expect(false, "roaming before it is attached", used, home)
	peer.SetPermits(func(a netip.Addr) bool { return a != denied.Addr() })
	expect(false, "from a denied address", used, denied)
	expect(false, "a spare ID from there", spare, denied)
	second := g.Add(denied)
	expect(true, "a second connection's own ID", newID(), denied)
	expect(false, "a spare ID under that connection", spare, denied)
	expect(false, "an ID never issued", make([]byte, IDLength), office)
	expect(true, "roaming where it may", used, home)
	expect(true, "a spare ID after that", spare, home)
	peer.Remove()
	if second.Remove(); len(g.at)+len(g.owners) != 0 {
		t.Error("the guard kept something")
	}
}
