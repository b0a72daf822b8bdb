package router

import (
	"sync"
	"sync/atomic"
	"time"

	"smartvpn/internal/packet"
)

const (
	// minPause makes a busy shaper release packets in batches.
	minPause = time.Millisecond
	// maxRelease bounds how long one release holds up a change.
	maxRelease = 128
	// uplinkBurstsPerSecond keeps the uplink's burst, which ignores priority, to 5 ms.
	uplinkBurstsPerSecond = 200
)

// waiting is a packet in a shaper's queue, with its own copy of the data.
type waiting struct {
	parcel
	facts facts
	buf   []byte
	next  *waiting
}

var waitingPool = sync.Pool{New: func() any { return new(waiting) }}

func (w *waiting) free() {
	*w = waiting{buf: w.buf}
	waitingPool.Put(w)
}

// queue is the order in which waiting packets get tokens.
type queue interface {
	// push reports false when there is no room at that rate in bytes a second.
	push(w *waiting, rate float64) bool
	// peek returns what pop would remove, or nil.
	peek() *waiting
	pop()
}

// shaper holds traffic to a rate. It queues briefly instead of dropping at
// once, which would starve TCP.
type shaper struct {
	router *Router
	stage  stage
	// active spares the lock while there is no limit and nothing waits.
	active atomic.Bool

	mu     sync.Mutex
	bucket bucket
	queue  queue
	timer  *time.Timer
	// backlog is set from the first queued packet until the last is delivered.
	backlog bool
	closed  bool

	// pipe belongs to release, of which one runs at a time.
	pipe *pipe
}

func (s *shaper) init(r *Router, at stage, q queue) { s.router, s.stage, s.queue = r, at, q }

func (s *shaper) setRate(rate, burst int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if float64(rate) == s.bucket.rate && float64(burst) == s.bucket.burst {
		return
	}
	s.bucket.set(rate, burst, time.Since(s.router.epoch))
	s.active.Store(rate > 0 || s.backlog)
	// The pause under way was worked out for the old rate.
	if s.backlog && s.timer.Stop() {
		s.timer.Reset(0)
	}
}

// take reports whether that many bytes may pass now, and charges them if so.
func (s *shaper) take(bytes int, now time.Duration) bool {
	if !s.active.Load() {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.backlog {
		return false
	}
	s.bucket.fill(now, false)
	// Debt is for a single packet only: a super-packet beyond the burst is cut.
	if s.bucket.wait(bytes) > 0 || float64(bytes) > s.bucket.tokens && bytes > s.router.cfg.MTU {
		return false
	}
	s.bucket.tokens -= float64(bytes)
	return true
}

// enqueue queues a parcel as single packets, so that no super-packet holds up another client.
func (s *shaper) enqueue(item *parcel, f *facts, now time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	packets, bytes := item.packets, item.bytes
	for pieces := packet.Cut(item.Packet); pieces.NextLen() > 0 && !s.closed; {
		w := waitingPool.Get().(*waiting)
		if len(w.buf) < s.router.cfg.MTU {
			w.buf = make([]byte, s.router.cfg.MTU)
		}
		w.Packet = pieces.NextUnsummed(w.buf)
		w.from, w.to, w.packets, w.bytes, w.facts = item.from, item.to, 1, len(w.Data), *f
		if !s.queue.push(w, s.bucket.rate) {
			w.free()
			break
		}
		packets, bytes = packets-1, bytes-w.bytes
	}
	if packets > 0 {
		s.charged(item).noteDrop(s.overflow(), packets, bytes)
	}
	if head := s.queue.peek(); head != nil && !s.backlog {
		s.bucket.fill(now, false)
		s.backlog = true
		s.active.Store(true)
		s.schedule(s.bucket.wait(head.bytes))
	}
}

// charged returns the client whose allowance a parcel uses here.
func (s *shaper) charged(item *parcel) party {
	if s.stage == stageUp {
		return item.from
	}
	return item.to.orElse(item.from)
}

func (s *shaper) overflow() drop {
	if s.stage == stageUplink {
		return dropUplinkFull
	}
	return dropRateLimit
}

func (s *shaper) schedule(pause time.Duration) {
	if pause > 0 {
		pause = max(pause, minPause)
	}
	if s.timer == nil {
		s.pipe = new(pipe)
		s.pipe.init(s.router)
		s.timer = time.AfterFunc(pause, s.release)
		return
	}
	s.timer.Reset(pause)
}

// release sends on the packets that have their tokens.
func (s *shaper) release() {
	var due [maxRelease]*waiting
	s.mu.Lock()
	p := s.pipe
	s.mu.Unlock()

	p.begin()
	count := s.takeDue(due[:], p.now)
	for _, w := range due[:count] {
		if why := p.judgeAgain(w); why != pass {
			p.drop(&w.parcel, &w.facts, why)
		} else {
			p.forward(&w.parcel, &w.facts, s.stage+1)
		}
	}
	p.end()
	for _, w := range due[:count] {
		w.free()
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if head := s.queue.peek(); head != nil {
		s.schedule(s.bucket.wait(head.bytes))
		return
	}
	s.backlog = false
	s.active.Store(s.bucket.rate > 0)
}

func (s *shaper) takeDue(due []*waiting, now time.Duration) (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bucket.fill(now, true)
	for ; count < len(due); count++ {
		w := s.queue.peek()
		if w == nil || s.bucket.wait(w.bytes) > 0 {
			break
		}
		s.queue.pop()
		s.bucket.tokens -= float64(w.bytes)
		due[count] = w
	}
	return count
}

// judgeAgain keeps a packet that waited from passing under a state that has changed since.
func (p *pipe) judgeAgain(w *waiting) drop {
	from := w.from.party()
	if !from.isGateway() && (from.judged.refuses(p.wall) != "" || from.judged != w.from.judged && !from.mayFinish(w.from.judged)) {
		return dropRevoked
	}
	if from == w.from && w.to.party() == w.to && (w.to.isGateway() || w.to.judged.refuses(p.wall) == "") {
		return pass
	}
	var why drop
	w.from = from
	w.to, why = p.router.judge(from, &w.facts, p.moment)
	return why
}

// mayFinish reports whether what the client sent under an earlier state may
// still be judged: not if the change was a rotation, or cut it off.
func (p party) mayFinish(earlier *state) bool {
	return p.judged.noiseKey == earlier.noiseKey && p.judged.wgKey == earlier.wgKey && p.egress.Load() != nil
}

func (s *shaper) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for w := s.queue.peek(); w != nil; w = s.queue.peek() {
		s.queue.pop()
		w.free()
	}
	if s.timer != nil {
		s.timer.Stop()
	}
}
