package account

import (
	"net/http"
	"net/netip"
	"strconv"
	"sync"
	"time"
)

const (
	limitWindow = time.Minute
	// Requests a window, for a user or key, and for an address before sign-in.
	userLimit, strangerLimit = 1200, 60
	// maxCounted bounds a limiter's memory. Past it, newcomers share one allowance.
	maxCounted = 65536
)

// limiter counts requests in fixed windows, which all start together.
type limiter struct {
	limit int

	mu     sync.Mutex
	resets time.Time
	counts map[string]int
}

// allow counts a request, sets the rate-limit headers, and reports whether it is within the limit.
func (l *limiter) allow(header http.Header, who string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if !now.Before(l.resets) {
		l.resets, l.counts = now.Add(limitWindow), map[string]int{}
	}
	if l.counts[who] == 0 && len(l.counts) >= maxCounted {
		who = ""
	}
	l.counts[who]++
	left := l.limit - l.counts[who]
	header.Set("X-RateLimit-Limit", strconv.Itoa(l.limit))
	header.Set("X-RateLimit-Remaining", strconv.Itoa(max(left, 0)))
	header.Set("X-RateLimit-Reset", strconv.FormatInt(l.resets.Unix()+1, 10))
	if left < 0 {
		header.Set("Retry-After", strconv.Itoa(int(l.resets.Sub(now)/time.Second)+1))
	}
	return left >= 0
}

// sourceOf counts an IPv6 /64 as one address.
func sourceOf(addr netip.Addr) string {
	source, _ := addr.Prefix(min(addr.BitLen(), 64))
	return source.String()
}
