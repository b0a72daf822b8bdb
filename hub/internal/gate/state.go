package gate

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"smartvpn/internal/fault"
	"smartvpn/registry"
)

// The records' keys, which docs/store.md describes.
const (
	recordPrefix = "gate/"
	countersKey  = recordPrefix + "counters"
	// These two name sealed secrets.
	certificatePrefix = recordPrefix + "certificate/"
	decoyKeyName      = recordPrefix + "decoy"
)

// state is never changed once it is in force.
type state struct {
	hosts            table[site]
	users            table[User]
	workers          table[Worker]
	sessions, setups table[grant]
	verified         *verifier
	counters
}

// table holds one kind of record, by its name in lower case.
type table[T any] struct {
	prefix string
	rows   map[string]*T
	// copied is set while rows belongs to one edit.
	copied bool
}

func newTable[T any](kind string) table[T] {
	return table[T]{prefix: recordPrefix + kind + "/", rows: map[string]*T{}}
}

func (t *table[T]) get(name string) *T { return t.rows[strings.ToLower(name)] }

func (t *table[T]) sorted() []*T {
	rows := make([]*T, 0, len(t.rows))
	for _, name := range slices.Sorted(maps.Keys(t.rows)) {
		rows = append(rows, t.rows[name])
	}
	return rows
}

// put stages a row, or its removal if it is nil.
func (t *table[T]) put(e *edit, name string, row *T) {
	if !t.copied {
		t.rows, t.copied = maps.Clone(t.rows), true
	}
	if name = strings.ToLower(name); row == nil {
		delete(t.rows, name)
		e.Put(t.prefix+name, nil)
		return
	}
	t.rows[name] = row
	e.Put(t.prefix+name, encode(row))
}

func (t *table[T]) removeIf(e *edit, doomed func(*T) bool) {
	for name, row := range t.rows {
		if doomed(row) {
			t.put(e, name, nil)
		}
	}
}

func (t *table[T]) load(ctx context.Context, store *registry.Registry) error {
	return store.Records(ctx, t.prefix, func(key string, value []byte) error {
		row := new(T)
		t.rows[strings.TrimPrefix(key, t.prefix)] = row
		return json.Unmarshal(value, row)
	})
}

func loadState(ctx context.Context, store *registry.Registry) (*state, error) {
	s := &state{
		hosts: newTable[site]("host"), users: newTable[User]("user"), workers: newTable[Worker]("worker"),
		sessions: newTable[grant]("session"), setups: newTable[grant]("setup"), verified: new(verifier),
	}
	for _, load := range []func(context.Context, *registry.Registry) error{s.hosts.load, s.users.load, s.workers.load, s.sessions.load, s.setups.load} {
		if err := load(ctx, store); err != nil {
			return nil, err
		}
	}
	for _, host := range s.hosts.rows {
		if err := host.compile(); err != nil {
			return nil, fmt.Errorf("%s: %w", host.Domain, err)
		}
		if !host.HasCertificate {
			continue
		}
		both, err := store.Secret(ctx, certificatePrefix+host.Domain, nil)
		if err == nil {
			err = host.takeCertificate(both)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", host.Domain, err)
		}
	}
	return s, store.Records(ctx, countersKey, func(_ string, value []byte) error { return json.Unmarshal(value, &s.counters) })
}

// edit is the next state, and the transaction that stores it.
type edit struct {
	*registry.Tx
	*state
	now time.Time
}

// touch marks a change that workers should fetch.
func (e *edit) touch() {
	e.UpdatedAt = e.now
	e.Put(countersKey, encode(e.counters))
}

func (e *edit) nextID() int {
	e.LastID++
	e.touch()
	return e.LastID
}

// write commits a change, and ends the requests that it no longer lets in.
func (g *Gate) write(ctx context.Context, stage func(*edit) error) error {
	g.writing.Lock()
	defer g.writing.Unlock()
	var next state
	err := g.Store.Transact(ctx, func(tx *registry.Tx) error {
		next = *g.state.Load()
		next.hosts.copied, next.users.copied, next.workers.copied, next.sessions.copied, next.setups.copied = false, false, false, false, false
		e := &edit{Tx: tx, state: &next, now: time.Now().UTC()}
		if err := stage(e); err != nil {
			return err
		}
		// What has lapsed or lost its right goes for good, so that it cannot come back with the right.
		next.sessions.removeIf(e, func(session *grant) bool { return next.holder(session, e.now) == nil })
		next.setups.removeIf(e, func(setup *grant) bool { return next.holder(setup, e.now) == nil })
		return nil
	})
	if err != nil {
		return err
	}
	g.state.Store(&next)
	g.recheck()
	select {
	case g.changed <- struct{}{}:
	default:
	}
	return nil
}

// admitted returns the user of that name if they may enter a host.
func (s *state) admitted(name, domain string) *User {
	user, host := s.users.get(name), s.hosts.get(domain)
	if user == nil || host == nil || user.Disabled || !host.authorized[user.Name] {
		return nil
	}
	return user
}

// holder returns the user of a grant that still holds. The grant may be nil.
func (s *state) holder(g *grant, now time.Time) *User {
	if g == nil || !now.Before(g.ExpiresAt) {
		return nil
	}
	user := s.admitted(g.User, g.Domain)
	if user == nil || g.Passkey != "" && !slices.ContainsFunc(user.Passkeys, func(key Passkey) bool { return key.ID == g.Passkey }) {
		return nil
	}
	return user
}

func digest(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

func encode(value any) []byte {
	data, _ := json.Marshal(value) // The records hold nothing that JSON cannot.
	return data
}

func invalid(format string, args ...any) error {
	return fault.New(registry.ErrInvalid, format, args...)
}
