package router

import (
	"net/netip"

	"smartvpn/crypto"
	"smartvpn/transport"
)

// EventKind says what happened to a session.
type EventKind string

// The kinds of event.
const (
	Connected    EventKind = "connect"
	Disconnected EventKind = "disconnect"
	// Refused may come from a replayed handshake, and so at any rate.
	Refused EventKind = "refuse"
)

// Event is the start, end or refusal of a session.
type Event struct {
	Kind EventKind
	// ID and Name are empty when the key is unknown.
	ID, Name string
	// Owner is set for a member's client.
	Owner     string
	Key       crypto.PublicKey
	Transport transport.Kind
	// From has no port for a refusal.
	From netip.AddrPort
	// Reason is empty for Connected.
	Reason transport.Reason
}

// report tells the log and the observer. c is nil for an unknown key.
func (r *Router) report(c *client, event Event) {
	if c != nil {
		s := c.state.Load()
		event.ID, event.Name, event.Owner = c.id, s.name, s.owner
	}
	switch event.Kind {
	case Connected:
		r.cfg.Logger.Info("client connected", "client", event.Name, "transport", event.Transport, "from", event.From)
		r.tally.handshake(event.Transport, "accepted")
	case Disconnected:
		r.cfg.Logger.Info("client disconnected", "client", event.Name, "transport", event.Transport, "reason", string(event.Reason))
	case Refused:
		r.tally.handshake(event.Transport, string(event.Reason))
	}
	if r.cfg.Observe != nil {
		r.cfg.Observe(event)
	}
}

func (p *port) event(kind EventKind, reason transport.Reason) Event {
	return Event{Kind: kind, Key: p.key, Transport: p.link.Kind(), From: p.link.RemoteAddr(), Reason: reason}
}
