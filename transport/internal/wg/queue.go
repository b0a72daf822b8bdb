package wg

import (
	"golang.zx2c4.com/wireguard/device"

	"smartvpn/internal/packet"
)

// Bytes of buffer that may wait for the device.
const (
	maxQueued    = 64 << 20 // in all; past half of it, each peer gets the short queue
	longQueue    = 4 << 20
	shortQueue   = 128 << 10
	staleSeconds = 3 // without progress, after which a peer's packets are dropped
)

// Packets that may be inside the device, where each takes 64 KiB. The device
// hoards them for a peer without a session, so a peer gets the wide window only
// while its packets are seen to come out.
const (
	narrowWindow = 8
	wideWindow   = 512
	maxInFlight  = 2048 // in all; past it, each peer gets the narrow window
)

// queue is a peer's packets on their way out, guarded by Peer.mu.
type queue struct {
	head, tail *item
	bytes      int
	inFlight   int
	scheduled  bool // in the outbox's list, or being served
	paused     bool // the device is being configured for the peer
	moved      bool // packets came out during this second
	flowing    bool // or during the last
	stalled    int  // seconds for which packets have waited and none came out
}

// Send queues copies of as many packets as fit, and returns their number.
func (p *Peer) Send(batch []packet.Packet) (taken int) {
	out, q := &p.server.outbox, &p.queue
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed.Load() {
		return 0
	}
	for _, pkt := range batch {
		if q.bytes >= p.queueLimit(out.queued.Load()) || len(pkt.Data) > packet.MaxSize {
			break
		}
		it := out.newItem(pkt)
		if q.head == nil {
			q.head = it
		} else {
			q.tail.next = it
		}
		q.tail = it
		q.bytes += len(it.buffer)
		taken++
	}
	p.schedule()
	return taken
}

// The methods from here to window need p.mu.

func (p *Peer) queueLimit(queuedInAll int64) int {
	switch {
	case queuedInAll >= maxQueued:
		return 0
	case queuedInAll >= maxQueued/2, p.queue.stalled > 1:
		return shortQueue
	}
	return longQueue
}

func (p *Peer) schedule() {
	if !p.queue.scheduled && p.queue.head != nil && p.window() > 0 {
		p.queue.scheduled = true
		p.server.outbox.push(p)
	}
}

func (p *Peer) pop() *item {
	it := p.queue.head
	p.queue.head, it.next = it.next, nil
	p.queue.bytes -= len(it.buffer)
	return it
}

func (p *Peer) putBack(it *item) {
	if it.next, p.queue.head = p.queue.head, it; it.next == nil {
		p.queue.tail = it
	}
	p.queue.bytes += len(it.buffer)
}

func (p *Peer) dropQueue() {
	for p.queue.head != nil {
		p.server.outbox.release(p.pop())
	}
}

func (p *Peer) addInFlight(n int) {
	n = max(n, -p.queue.inFlight)
	p.queue.inFlight += n
	p.server.outbox.inFlight.Add(int64(n))
}

// window is how many more packets the device may be given now.
func (p *Peer) window() int {
	q := &p.queue
	switch {
	case p.dirty || q.paused || p.port.Load() == nil || p.closed.Load():
		return 0
	case q.flowing && p.server.outbox.inFlight.Load() < maxInFlight:
		return wideWindow - q.inFlight
	}
	return narrowWindow - q.inFlight
}

// sent notes the transport messages that have come out of the device.
func (p *Peer) sent(messages [][]byte) {
	packets := 0
	for _, message := range messages {
		if len(message) > device.MessageKeepaliveSize {
			packets++
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.addInFlight(-packets)
	p.queue.moved, p.queue.flowing, p.queue.stalled = true, true, 0
	p.schedule()
}

// ageQueue lets one second pass, and reports whether it gave up on the packets.
func (p *Peer) ageQueue() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	q := &p.queue
	q.flowing, q.moved = q.moved, false
	if q.flowing || q.head == nil && q.inFlight == 0 {
		q.stalled = 0
		return false
	}
	if q.stalled++; q.stalled < staleSeconds {
		return false
	}
	p.dropQueue()
	p.addInFlight(-q.inFlight)
	return true
}
