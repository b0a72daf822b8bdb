package packet

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

var (
	src4, dst4 = netip.MustParseAddrPort("10.77.0.2:1000"), netip.MustParseAddrPort("10.0.5.7:22")
	src6, dst6 = netip.MustParseAddrPort("[fd77::2]:1000"), netip.MustParseAddrPort("[fd00::7]:22")
)

// withExtension puts one IPv6 extension header in front of the others.
func withExtension(p Packet, kind uint8, header []byte) Packet {
	b := slices.Concat(p.Data[:ipv6HeaderLen], header, p.Data[ipv6HeaderLen:])
	b[ipv6HeaderLen], b[6] = b[6], kind
	setLength(b, len(b))
	return Packet{Data: b}
}

func withOptions(p Packet, options ...byte) Packet {
	b := slices.Concat(p.Data[:ipv4HeaderLen], options, p.Data[ipv4HeaderLen:])
	b[0] += byte(len(options) / 4)
	setLength(b, len(b))
	return Packet{Data: b}
}

func edited(p Packet, edit func([]byte) []byte) Packet {
	b := edit(slices.Clone(p.Data))
	setLength(b, len(b))
	return Packet{Data: b}
}

func TestPortsAreFoundBehindOtherHeaders(t *testing.T) {
	tcp6 := BuildTCP(src6, dst6, SYN, 1, nil, nil)
	longest := make([]byte, 2048)
	longest[1] = 255
	for name, p := range map[string]Packet{
		"IPv4":              BuildUDP(src4, dst4, nil),
		"IPv4 options":      withOptions(BuildUDP(src4, dst4, nil), 1, 7, 3, 4),
		"IPv6":              tcp6,
		"two extensions":    withExtension(withExtension(tcp6, destinationHeader, make([]byte, 8)), hopByHopHeader, make([]byte, 8)),
		"longest extension": withExtension(tcp6, destinationHeader, longest),
		"atomic fragment":   withExtension(tcp6, fragmentHeader, make([]byte, 8)),
		"first fragment":    withExtension(tcp6, fragmentHeader, []byte{0, 0, 0, 1, 0, 0, 0, 9}),
	} {
		var h Header
		if !h.Parse(p) || h.SrcPort != 1000 || h.DstPort != 22 {
			t.Errorf("%s: %+v", name, h)
		}
	}
}

func TestWhatCouldHideAPortIsRefused(t *testing.T) {
	tcp4, tcp6 := BuildTCP(src4, dst4, ACK, 1, nil, make([]byte, 9000)), BuildTCP(src6, dst6, ACK, 1, nil, nil)
	chain := tcp6
	for range maxExtensionHeaders {
		chain = withExtension(chain, destinationHeader, make([]byte, 8))
	}
	first := []byte{0, 0, 0, 1, 0, 0, 0, 9}
	for name, p := range map[string]Packet{
		"empty":                     {},
		"trailing bytes":            {Data: append(slices.Clone(tcp4.Data), 0)},
		"short":                     {Data: tcp6.Data[:50]},
		"tiny first fragment":       edited(tcp4, func(b []byte) []byte { b[6] = 0x20; return b[:28] }),
		"fragment over TCP's flags": edited(tcp4, func(b []byte) []byte { b[7] = 1; return b }),
		"TCP header past the end":   edited(tcp6, func(b []byte) []byte { b[52] = 0xf0; return b }),
		"source route":              withOptions(tcp4, 131, 7, 4, 10, 0, 5, 9, 0),
		"option of length 0":        withOptions(tcp4, 7, 0, 0, 0),
		"routing header":            withExtension(tcp6, routingHeader, make([]byte, 8)),
		"authentication header":     withExtension(tcp6, authHeader, make([]byte, 8)),
		"extension past the end":    withExtension(tcp6, destinationHeader, []byte{0, 200, 0, 0, 0, 0, 0, 0}),
		"extension behind fragment": withExtension(withExtension(tcp6, destinationHeader, make([]byte, 8)), fragmentHeader, first),
		"long chain":                chain,
		"UDP super-packet":          {Data: BuildUDP(src4, dst4, make([]byte, 100)).Data, SegmentSize: 50},
		"too many segments":         {Data: tcp4.Data, SegmentSize: 8},
	} {
		var h Header
		if h.Parse(p) {
			t.Errorf("%s was accepted: %+v", name, h)
		}
	}
}

func TestUnknownProtocolsHaveNoPorts(t *testing.T) {
	var h Header
	if !h.Parse(edited(BuildUDP(src4, dst4, nil), func(b []byte) []byte { b[9] = 47; return b })) || h.DstPort != 0 || h.Proto != 47 {
		t.Errorf("%+v", h)
	}
}

func TestSumAgreesWithNaive(t *testing.T) {
	// The worked example of RFC 1071, section 3.
	if got := Sum([]byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}, 0); got != 0xddf2 {
		t.Errorf("got %#x", got)
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for length := range 600 {
		b, initial := make([]byte, length), uint16(rng.Uint32())
		want := uint64(initial)
		for i := range b {
			// Every third buffer is all ones, which carries the most.
			if b[i] = 0xff; length%3 != 0 {
				b[i] = byte(rng.Uint32())
			}
			want += uint64(b[i]) << (8 - i%2*8)
		}
		if got := Sum(b, initial); got != fold(want) {
			t.Fatalf("length %d: got %#x, want %#x", length, got, fold(want))
		}
	}
}

func TestClampMSS(t *testing.T) {
	for name, test := range map[string]struct{ options, want []byte }{
		"large":       {[]byte{2, 4, 5, 0xb4}, []byte{2, 4, 5, 0x64}},
		"small":       {[]byte{2, 4, 2, 0x18}, []byte{2, 4, 2, 0x18}},
		"odd offset":  {[]byte{1, 2, 4, 5, 0xb4, 1, 1, 1}, []byte{1, 2, 4, 5, 0x64, 1, 1, 1}},
		"zero length": {[]byte{9, 0, 2, 4, 5, 0xb4, 0, 0}, []byte{9, 0, 2, 4, 5, 0xb4, 0, 0}},
	} {
		p := BuildTCP(src4, dst4, SYN, 1, test.options, nil)
		var h Header
		h.Parse(p)
		h.ClampMSS(p, 1420)
		if !slices.Equal(p.Data[40:], test.want) || !h.ChecksumOK(p) {
			t.Errorf("%s: options %x, checksum right: %v", name, p.Data[40:], h.ChecksumOK(p))
		}
	}
}

func FuzzPacket(f *testing.F) {
	f.Add(BuildTCP(src4, dst4, ACK, 1, nil, make([]byte, 100)).Data, uint16(30))
	f.Add(withExtension(BuildTCP(src6, dst6, SYN, 1, []byte{2, 4, 5, 0xb4}, nil), hopByHopHeader, make([]byte, 8)).Data, uint16(0))
	f.Add(BuildEcho(src4.Addr(), dst4.Addr(), false, 1, 1, BuildUDP(dst4, src4, nil).Data).Data, uint16(0))
	f.Fuzz(func(t *testing.T, data []byte, segmentSize uint16) {
		FromVirtio(slices.Clone(data))
		p := Packet{Data: data, SegmentSize: segmentSize}
		new(Joiner).Next([]Packet{p, p})
		var h Header
		if !h.Parse(p) {
			return
		}
		h.ParseQuoted(p, new(Header))
		if h.TCPFlags&SYN != 0 {
			h.ClampMSS(p, 1280)
		}
		packets, bytes, _ := h.Measure(p)
		for _, piece := range cutAll(p, true) {
			packets, bytes = packets-1, bytes-len(piece.Data)
			var got Header
			if !got.Parse(piece) || got.Dst != h.Dst || got.DstPort != h.DstPort {
				t.Fatalf("a piece of %+v reads as %+v", h, got)
			}
		}
		if packets != 0 || bytes != 0 {
			t.Fatalf("Measure is off by %d packets and %d bytes", packets, bytes)
		}
	})
}
