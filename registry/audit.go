package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"smartvpn/internal/store"
)

// Actor is who makes a change, and from where.
type Actor struct {
	Name string `json:"name,omitempty"`
	From string `json:"from,omitempty"`
}

type actorKey struct{}

// WithActor names the actor of the changes made with the returned context.
func WithActor(ctx context.Context, actor Actor) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

// AuditRecord is one line of the audit trail.
type AuditRecord struct {
	// Seq counts from 1, without gaps.
	Seq   uint64    `json:"seq"`
	Time  time.Time `json:"time"`
	Actor Actor     `json:"actor,omitzero"`
	// Action is client.create, .update, .enable, .disable, .rotate or .remove,
	// or hub.pool, .keys or .settings.
	Action   string `json:"action"`
	ClientID string `json:"clientId,omitempty"`
	// ID is the client's [Entry.ID], which outlasts a rename.
	ID string `json:"id,omitempty"`
	// Fields names what changed in an existing client.
	Fields []string `json:"fields,omitempty"`
}

// AuditQuery selects the records whose Seq is greater than After.
type AuditQuery struct {
	After uint64
	// Limit is 0 for none.
	Limit int
	// Reverse starts from the newest record.
	Reverse bool
}

func auditKey(seq uint64) string { return fmt.Sprintf("%s%020d", auditPrefix, seq) }

// Audit reads the audit trail.
func (r *Registry) Audit(ctx context.Context, query AuditQuery) ([]AuditRecord, error) {
	stored, err := r.store.Range(ctx, store.Query{
		Prefix: auditPrefix, After: auditKey(query.After), Limit: query.Limit, Reverse: query.Reverse,
	})
	if err != nil {
		return nil, err
	}
	records := make([]AuditRecord, len(stored))
	for i, record := range stored {
		if err := decode(record, &records[i]); err != nil {
			return nil, err
		}
	}
	return records, nil
}

func (e *edit) audit(record AuditRecord) {
	e.seq++
	record.Seq, record.Time, record.Actor = e.seq, e.now, e.actor
	e.txn.Put(auditKey(e.seq), encode(record))
}

func (e *edit) auditClient(action string, t transition) {
	subject, fields := t.after, []string(nil)
	if t.after == nil {
		subject = t.before
	} else if t.before != nil {
		fields = changedFields(t.before, t.after)
	}
	if slices.Equal(fields, []string{"enabled"}) {
		if action = "client.disable"; subject.Enabled {
			action = "client.enable"
		}
	}
	e.audit(AuditRecord{Action: action, ClientID: subject.ClientID, ID: subject.ID, Fields: fields})
}

// changedFields returns the sorted JSON names of what differs.
func changedFields(before, after *client) (names []string) {
	var old, next map[string]json.RawMessage
	// What encode wrote always reads back.
	_ = json.Unmarshal(encode(before.Entry), &old)
	_ = json.Unmarshal(encode(after.Entry), &next)
	for _, fields := range []map[string]json.RawMessage{old, next} {
		for name := range fields {
			if name != "updatedAt" && !bytes.Equal(old[name], next[name]) {
				names = append(names, name)
			}
		}
	}
	if !before.presharedKey.Equal(after.presharedKey) {
		names = append(names, "presharedKey")
	}
	slices.Sort(names)
	return slices.Compact(names)
}
