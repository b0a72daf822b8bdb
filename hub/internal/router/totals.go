package router

import (
	"maps"
	"sync"

	"smartvpn/transport"
)

// Handshake is a kind of handshake to count. Result is "accepted" or the reason for a refusal.
type Handshake struct {
	Transport transport.Kind
	Result    string
}

// Totals count from the router's start, removed clients included, so they never fall.
type Totals struct {
	BytesFromClients, BytesToClients uint64
	// Drops has every reason, and counts packets.
	Drops      map[string]uint64
	Handshakes map[Handshake]uint64
	// Sessions counts those that are open now.
	Sessions map[transport.Kind]int
}

// tally holds what the totals need beside the present clients' counters.
type tally struct {
	mu sync.Mutex
	// sent and received gain what removed clients had, and wrap below zero for what was restored.
	sent, received uint64
	drops          [dropKinds]uint64
	handshakes     map[Handshake]uint64
}

func (t *tally) handshake(kind transport.Kind, result string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.handshakes == nil {
		t.handshakes = map[Handshake]uint64{}
	}
	t.handshakes[Handshake{kind, result}]++
}

func (t *tally) add(c *counters) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sent, t.received = t.sent+c.sent.Load(), t.received+c.received.Load()
	for why := range t.drops {
		t.drops[why] += c.drops[why].Load()
	}
}

func (t *tally) discount(sent, received uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sent, t.received = t.sent-sent, t.received-received
}

// Totals adds up all clients.
func (r *Router) Totals() Totals {
	r.mu.RLock()
	defer r.mu.RUnlock()
	r.tally.mu.Lock()
	sum := tally{sent: r.tally.sent, received: r.tally.received, drops: r.tally.drops}
	totals := Totals{Handshakes: maps.Clone(r.tally.handshakes), Drops: map[string]uint64{}, Sessions: map[transport.Kind]int{}}
	r.tally.mu.Unlock()

	for _, c := range r.byID {
		sum.add(&c.counters)
		for _, p := range [...]*port{c.native, c.wireGuard} {
			if p != nil {
				totals.Sessions[p.link.Kind()]++
			}
		}
	}
	totals.BytesFromClients, totals.BytesToClients = sum.sent, sum.received
	for why := pass + 1; why < dropKinds; why++ {
		totals.Drops[dropNames[why]] = sum.drops[why]
	}
	return totals
}
