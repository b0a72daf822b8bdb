package invitepage

import (
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	failureBurst    = 20
	failureInterval = 3 * time.Second
	maxSources      = 4096
)

// failures limits failed attempts by source. Successes are free, so that a
// whole office or CI fleet can join from one address.
type failures struct {
	mu      sync.Mutex
	sources map[netip.Addr]*rate.Limiter
}

// sourceOf treats an IPv6 /64 as one, since one machine has all of it.
func sourceOf(addr netip.Addr) netip.Addr {
	if addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().Addr()
	}
	return addr
}

func (f *failures) exceeded(from netip.Addr) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	limiter := f.sources[sourceOf(from)]
	return limiter != nil && limiter.Tokens() < 1
}

func (f *failures) add(from netip.Addr) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.sources == nil {
		f.sources = map[netip.Addr]*rate.Limiter{}
	}
	source := sourceOf(from)
	if f.sources[source] == nil {
		// Forgetting a source at random bounds memory and locks no newcomer out.
		for other := range f.sources {
			if len(f.sources) < maxSources {
				break
			}
			delete(f.sources, other)
		}
		f.sources[source] = rate.NewLimiter(rate.Every(failureInterval), failureBurst)
	}
	f.sources[source].Allow()
}
