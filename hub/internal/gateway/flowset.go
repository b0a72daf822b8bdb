package gateway

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// whenFull says what a flow set does with one flow too many.
type whenFull bool

const (
	refuseNew   whenFull = false
	evictIdlest whenFull = true
)

// flowSet bounds the flows of one protocol, in all and per source address.
type flowSet struct {
	most, mostPerSource int
	whenFull            whenFull
	epoch               time.Time

	mu       sync.Mutex
	total    int
	bySource map[netip.Addr][]*flow
}

// flow is a place in a flowSet. Its context ends when it loses that place.
type flow struct {
	set    *flowSet
	source netip.Addr
	ctx    context.Context
	cancel context.CancelFunc
	// active is when it last moved data, as the time since the set's epoch.
	active atomic.Int64
}

func newFlowSet(most, mostPerSource int, full whenFull) *flowSet {
	return &flowSet{most: most, mostPerSource: mostPerSource, whenFull: full, epoch: time.Now(), bySource: map[netip.Addr][]*flow{}}
}

// add returns nil if there is no room. A source can push out only its own flows.
func (s *flowSet) add(ctx context.Context, source netip.Addr) *flow {
	s.mu.Lock()
	defer s.mu.Unlock()
	if own := s.bySource[source]; s.total >= s.most || len(own) >= s.mostPerSource {
		if s.whenFull == refuseNew || len(own) == 0 {
			return nil
		}
		s.remove(slices.MinFunc(own, func(a, b *flow) int { return cmp.Compare(a.active.Load(), b.active.Load()) }))
	}
	f := &flow{set: s, source: source}
	f.ctx, f.cancel = context.WithCancel(ctx)
	f.touch()
	s.bySource[source] = append(s.bySource[source], f)
	s.total++
	return f
}

func (s *flowSet) remove(f *flow) {
	f.cancel()
	own := s.bySource[f.source]
	if i := slices.Index(own, f); i >= 0 {
		s.total--
		if s.bySource[f.source] = slices.Delete(own, i, i+1); len(own) == 1 {
			delete(s.bySource, f.source)
		}
	}
}

func (f *flow) remove() {
	f.set.mu.Lock()
	defer f.set.mu.Unlock()
	f.set.remove(f)
}

func (f *flow) touch() { f.active.Store(int64(time.Since(f.set.epoch))) }

func (f *flow) lastActive() time.Time { return f.set.epoch.Add(time.Duration(f.active.Load())) }
