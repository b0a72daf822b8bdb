package router

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// minPause makes a busy shaper release packets in batches.
	minPause = time.Millisecond
	// maxRelease bounds how long one release holds up a change.
	maxRelease = 128
	// uplinkBurstsPerSecond keeps the uplink's burst, which ignores priority, to 5 ms.
	uplinkBurstsPerSecond = 200
)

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

func (s *shaper) enqueue(item *parcel, f *facts, now time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	if refused := queuePieces(item, f, s.router.cfg.MTU, s.queue, s.bucket.rate); refused.packets > 0 {
		s.charged(item).noteDrop(s.overflow(), refused.packets, refused.bytes)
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
	p.resume(due[:s.takeDue(due[:], p.now)], s.stage+1)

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
