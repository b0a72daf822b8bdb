package router

import "time"

// lateness is how late a timer may fire without costing a waiting queue its tokens.
const lateness = 20 * time.Millisecond

// bucket is a token bucket in bytes. A packet larger than the burst passes
// when the bucket is full, and leaves it in debt.
type bucket struct {
	rate, burst, tokens float64
	filled              time.Duration
}

func (b *bucket) set(rate, burst int64, now time.Duration) {
	if b.rate == 0 {
		b.tokens = float64(burst)
	}
	b.fill(now, false)
	b.rate, b.burst, b.filled = float64(rate), float64(burst), now
	b.tokens = min(b.tokens, b.burst)
}

// fill adds the tokens earned until now. While packets wait, time is not idle
// time, so a small burst does not cap what a late timer finds.
func (b *bucket) fill(now time.Duration, waiting bool) {
	if now <= b.filled || b.rate == 0 {
		return
	}
	limit := b.burst
	if waiting {
		limit += b.rate * lateness.Seconds()
	}
	b.tokens = min(limit, b.tokens+b.rate*(now-b.filled).Seconds())
	b.filled = now
}

// wait returns how long until a packet of that size may pass.
func (b *bucket) wait(size int) time.Duration {
	missing := min(float64(size), b.burst) - b.tokens
	if missing <= 0 || b.rate == 0 {
		return 0
	}
	return time.Duration(missing/b.rate*float64(time.Second)) + 1
}
