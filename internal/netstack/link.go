package netstack

import (
	"os"
	"sync"
	"sync/atomic"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	"gvisor.dev/gvisor/pkg/tcpip/stack"

	"smartvpn/internal/packet"
)

const (
	// maxOutgoing bounds the packets that wait for Read. The stack must never
	// wait for it, since it may be answering from within Write.
	maxOutgoing = 4096
	maxBatch    = 128
	arenaSize   = 4 * packet.MaxSize
	// gsoMaxSize lets a super-packet fit one sealed frame.
	gsoMaxSize = 64000
)

// link is the stack's interface. It speaks TCP super-packets both ways.
type link struct {
	mtu        atomic.Uint32
	dispatcher atomic.Pointer[stack.NetworkDispatcher]
	joiners    sync.Pool

	outgoing chan *stack.PacketBuffer
	closed   chan struct{}
	closing  sync.Once

	// These belong to the goroutine that reads.
	arena []byte
	batch []packet.Packet
}

func newLink(mtu int) *link {
	l := &link{outgoing: make(chan *stack.PacketBuffer, maxOutgoing), closed: make(chan struct{})}
	l.joiners.New = func() any { return new(packet.Joiner) }
	l.SetMTU(uint32(mtu))
	return l
}

// Read waits for packets from the stack and returns those that are ready, which
// are valid until the next call. It serves one goroutine. After Close it returns os.ErrClosed.
func (s *Stack) Read() ([]packet.Packet, error) {
	l := s.link
	select {
	case <-l.closed:
		return nil, os.ErrClosed
	case first := <-l.outgoing:
		if l.arena == nil {
			l.arena = make([]byte, arenaSize)
		}
		l.batch = l.batch[:0]
		for free := l.flatten(first, l.arena); len(l.outgoing) > 0 && len(free) >= packet.MaxSize && len(l.batch) < maxBatch; {
			free = l.flatten(<-l.outgoing, free)
		}
		return l.batch, nil
	}
}

// flatten adds a packet to the batch, and returns what is left of free.
func (l *link) flatten(from *stack.PacketBuffer, free []byte) []byte {
	defer from.DecRef()
	views, skip := from.AsViewList()
	length := 0
	for view := views.Front(); view != nil; view = view.Next() {
		skipped := min(skip, view.Size())
		length += copy(free[length:], view.AsSlice()[skipped:])
		skip -= skipped
	}
	p := packet.Packet{Data: free[:length:length]}
	if gso := from.GSOOptions; gso.Type != stack.GSONone && gso.NeedsCsum {
		// A packet from before the handshake's end has no MSS, and no payload either.
		if p.SegmentSize = gso.MSS; gso.MSS == 0 {
			p.SegmentSize = header.TCPDefaultMSS
		}
	}
	l.batch = append(l.batch, p)
	return free[length:]
}

// Write hands packets to the stack. It does not wait, and serves concurrent callers.
func (s *Stack) Write(batch []packet.Packet) error {
	dispatcher := s.link.dispatcher.Load()
	if dispatcher == nil {
		return os.ErrClosed
	}
	joiner := s.link.joiners.Get().(*packet.Joiner)
	defer s.link.joiners.Put(joiner)
	for len(batch) > 0 {
		first := batch[0]
		var parts [][]byte
		parts, batch = joiner.Next(batch)
		// The joiner has checked what it joined or rebuilt.
		if len(parts) == 0 || len(parts[0]) == packet.VirtioHeaderLen && !intact(first) {
			continue
		}
		parts[0] = parts[0][packet.VirtioHeaderLen:]
		inject(*dispatcher, parts, first.Data[0]>>4)
	}
	return nil
}

// intact checks the checksum that the stack is told to skip, since super-packets have none.
func intact(p packet.Packet) bool {
	var h packet.Header
	if !h.Parse(p) {
		return false
	}
	unsummedUDP := h.Proto == packet.UDP && h.Src.Is4() && h.Fragment == packet.Whole && header.UDP(p.Data[h.Transport:]).Checksum() == 0
	return h.Fragment != packet.Whole || unsummedUDP || h.ChecksumOK(p)
}

func inject(dispatcher stack.NetworkDispatcher, parts [][]byte, version byte) {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	view := buffer.NewView(length)
	for _, part := range parts {
		_, _ = view.Write(part) // It has the room.
	}
	in := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithView(view)})
	defer in.DecRef()
	if version == 4 {
		dispatcher.DeliverNetworkPacket(ipv4.ProtocolNumber, in)
	} else {
		dispatcher.DeliverNetworkPacket(ipv6.ProtocolNumber, in)
	}
}

// The rest implements stack.LinkEndpoint and stack.GSOEndpoint.

func (l *link) WritePackets(packets stack.PacketBufferList) (int, tcpip.Error) {
	for _, p := range packets.AsSlice() {
		select {
		case l.outgoing <- p.IncRef():
		default:
			p.DecRef() // lost, as on any full link
		}
	}
	return packets.Len(), nil
}

func (l *link) Attach(dispatcher stack.NetworkDispatcher) {
	if dispatcher == nil {
		l.dispatcher.Store(nil)
	} else {
		l.dispatcher.Store(&dispatcher)
	}
}

func (*link) Capabilities() stack.LinkEndpointCapabilities { return stack.CapabilityRXChecksumOffload }

func (l *link) Close()                                { l.closing.Do(func() { close(l.closed) }) }
func (l *link) IsAttached() bool                      { return l.dispatcher.Load() != nil }
func (l *link) MTU() uint32                           { return l.mtu.Load() }
func (l *link) SetMTU(mtu uint32)                     { l.mtu.Store(mtu) }
func (*link) GSOMaxSize() uint32                      { return gsoMaxSize }
func (*link) SupportedGSO() stack.SupportedGSO        { return stack.HostGSOSupported }
func (*link) MaxHeaderLength() uint16                 { return 0 }
func (*link) LinkAddress() tcpip.LinkAddress          { return "" }
func (*link) SetLinkAddress(tcpip.LinkAddress)        {}
func (*link) ARPHardwareType() header.ARPHardwareType { return header.ARPHardwareNone }
func (*link) AddHeader(*stack.PacketBuffer)           {}
func (*link) ParseHeader(*stack.PacketBuffer) bool    { return true }
func (*link) SetOnCloseAction(func())                 {}
func (*link) Wait()                                   {}
