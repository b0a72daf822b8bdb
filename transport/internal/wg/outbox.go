package wg

import (
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"smartvpn/internal/packet"
)

// item is a queued packet, or what is left of a super-packet.
type item struct {
	buffer      []byte
	class       int
	destination netip.Addr
	pieces      packet.Segments
	next        *item
}

// Buffers come in sizes of 2, 4, ... 64 KiB.
const (
	smallestBuffer = 2 << 10
	bufferClasses  = 6
)

// outbox serves the peers that have packets in turn.
type outbox struct {
	pools    [bufferClasses]sync.Pool
	queued   atomic.Int64 // bytes of buffer
	inFlight atomic.Int64 // packets

	mu         sync.Mutex
	head, tail *Peer
	signal     chan struct{}

	holdsRoutes bool // used by the device's reader alone
}

func (o *outbox) newItem(p packet.Packet) *item {
	class := 0
	for smallestBuffer<<class < len(p.Data) {
		class++
	}
	it, ok := o.pools[class].Get().(*item)
	if !ok {
		it = &item{buffer: make([]byte, smallestBuffer<<class), class: class}
	}
	o.queued.Add(int64(len(it.buffer)))
	p.Data = it.buffer[:copy(it.buffer, p.Data)]
	it.destination, it.pieces = destinationOf(p.Data), packet.Cut(p)
	return it
}

func (o *outbox) release(it *item) {
	o.queued.Add(-int64(len(it.buffer)))
	o.pools[it.class].Put(it)
}

func destinationOf(ip []byte) netip.Addr {
	switch {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		return netip.AddrFrom4([4]byte(ip[16:]))
	case len(ip) >= 40 && ip[0]>>4 == 6:
		return netip.AddrFrom16([16]byte(ip[24:]))
	}
	return netip.Addr{}
}

func (o *outbox) push(p *Peer) {
	o.mu.Lock()
	if o.head == nil {
		o.head = p
	} else {
		o.tail.next = p
	}
	o.tail = p
	o.mu.Unlock()
	signal(o.signal)
}

func (o *outbox) pop() *Peer {
	o.mu.Lock()
	defer o.mu.Unlock()
	p := o.head
	if p != nil {
		o.head, p.next = p.next, nil
	}
	return p
}

// toEncrypt fills the device's buffers. It returns with routes.mu held: the
// device has routed these packets by the time it calls again.
func (s *Server) toEncrypt(bufs [][]byte, sizes []int, offset int) (int, error) {
	out := &s.outbox
	if out.holdsRoutes {
		out.holdsRoutes = false
		s.routes.mu.Unlock()
	}
	for {
		s.routes.mu.Lock()
		n := 0
		for n < len(bufs) {
			p := out.pop()
			if p == nil {
				break
			}
			n += s.serve(p, bufs[n:], sizes[n:], offset)
		}
		if n > 0 {
			out.holdsRoutes = true
			return n, nil
		}
		s.routes.mu.Unlock()
		select {
		case <-out.signal:
		case <-s.done:
			return 0, os.ErrClosed
		}
	}
}

// serve gives one peer its turn.
func (s *Server) serve(p *Peer, bufs [][]byte, sizes []int, offset int) (n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.queue.head != nil {
		room := min(len(bufs)-n, p.window())
		if room <= 0 {
			break
		}
		it := p.pop()
		if owner, _ := s.routes.owners.Lookup(it.destination); owner != p {
			s.outbox.release(it)
			continue
		}
		p.mu.Unlock() // Send need not wait for the checksums
		count := cutInto(&it.pieces, bufs[n:n+room], sizes[n:], offset)
		p.mu.Lock()
		n += count
		if it.pieces.NextLen() == 0 || p.closed.Load() {
			s.outbox.release(it)
		} else {
			p.putBack(it)
		}
		p.addInFlight(count)
	}
	p.queue.scheduled = false
	p.schedule()
	return n
}

// cutInto writes a piece into each buffer until either run out. It drops a
// packet that is too long for a WireGuard message.
func cutInto(pieces *packet.Segments, bufs [][]byte, sizes []int, offset int) (n int) {
	const paddingAndTag = 32
	for ; n < len(bufs) && pieces.NextLen() > 0; n++ {
		if pieces.NextLen() > len(bufs[n])-offset-paddingAndTag {
			*pieces = packet.Segments{}
			break
		}
		sizes[n] = len(pieces.Next(bufs[n][offset:]).Data)
	}
	return n
}
