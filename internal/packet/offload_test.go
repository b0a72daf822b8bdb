package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
)

func cutAll(p Packet, summed bool) (pieces []Packet) {
	for s := Cut(p); s.NextLen() > 0; {
		if buf := make([]byte, s.NextLen()); summed {
			pieces = append(pieces, s.Next(buf))
		} else {
			pieces = append(pieces, s.NextUnsummed(buf))
		}
	}
	return pieces
}

// joinAll returns what a kernel would read from the Joiner's writes.
func joinAll(t *testing.T, batch []Packet) (joined []Packet) {
	t.Helper()
	var j Joiner
	for len(batch) > 0 {
		var parts [][]byte
		parts, batch = j.Next(batch)
		p, ok := FromVirtio(slices.Concat(parts...))
		if !ok {
			t.Fatal("a write is not a valid virtio packet")
		}
		joined = append(joined, p)
	}
	return joined
}

func super(src, dst netip.AddrPort, payloadLen int) (Packet, []byte) {
	payload := make([]byte, payloadLen)
	for i := range payload {
		payload[i] = byte(i * 7)
	}
	// The sequence number wraps within the packet.
	p := BuildTCP(src, dst, ACK|PSH, 0xfffffc00, []byte{1, 1, 1, 1}, payload)
	p.SegmentSize = 1000
	return p, payload
}

func TestCutThenJoin(t *testing.T) {
	for _, family := range [][2]netip.AddrPort{{src4, dst4}, {src6, dst6}} {
		p, payload := super(family[0], family[1], 10_500)
		pieces := cutAll(p, true)
		if len(pieces) != 11 {
			t.Fatalf("%d pieces", len(pieces))
		}
		for i, piece := range pieces {
			flags := uint8(ACK)
			if i == 10 {
				flags |= PSH
			}
			want := BuildTCP(family[0], family[1], flags, 0xfffffc00+uint32(i*1000), []byte{1, 1, 1, 1}, payload[i*1000:min(i*1000+1000, len(payload))])
			var h Header
			if !h.Parse(piece) || !bytes.Equal(piece.Data[h.Transport:], want.Data[h.Transport:]) {
				t.Fatalf("piece %d differs from a packet built whole", i)
			}
			if h.Src.Is4() && Sum(piece.Data[:h.Transport], 0) != 0xffff {
				t.Fatalf("piece %d has a wrong header checksum", i)
			}
		}
		for _, batch := range [][]Packet{pieces, cutAll(p, false), {p}} {
			joined := joinAll(t, batch)
			if len(joined) != 1 || !slices.EqualFunc(cutAll(joined[0], true), pieces, samePacket) {
				t.Errorf("%d packets joined into %d, or differ", len(batch), len(joined))
			}
		}
	}
}

func samePacket(a, b Packet) bool {
	return bytes.Equal(a.Data, b.Data) && a.SegmentSize == b.SegmentSize
}

func TestJoinLeavesAloneWhatDoesNotContinue(t *testing.T) {
	p, _ := super(src4, dst4, 2000)
	other, _ := super(src4, netip.AddrPortFrom(dst4.Addr(), 23), 2000)
	pieces := cutAll(p, true)
	damaged := Packet{Data: slices.Clone(pieces[1].Data)}
	damaged.Data[100]++
	for name, batch := range map[string][]Packet{
		"reordered":  {pieces[1], pieces[0]},
		"repeated":   {pieces[0], pieces[0]},
		"other port": {pieces[0], cutAll(other, true)[1]},
		"damaged":    {pieces[0], damaged},
		"UDP":        {pieces[0], BuildUDP(src4, dst4, make([]byte, 500))},
	} {
		if joined := joinAll(t, batch); !slices.EqualFunc(joined, batch, samePacket) {
			t.Errorf("%s: the packets changed", name)
		}
	}
}

func TestLoneUnsummedSegmentGetsItsChecksum(t *testing.T) {
	p, _ := super(src6, dst6, 2000)
	if joined := joinAll(t, cutAll(p, false)[:1]); !samePacket(joined[0], cutAll(p, true)[0]) {
		t.Error("the segment differs from one with its checksum")
	}
}

func TestOffloadsDoNotAllocate(t *testing.T) {
	p, _ := super(src4, dst4, 40_000)
	pieces, buf, j := cutAll(p, true), make([]byte, 2000), new(Joiner)
	if n := testing.AllocsPerRun(20, func() {
		for s := Cut(p); s.NextLen() > 0; {
			s.Next(buf)
		}
		j.Next(pieces)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
