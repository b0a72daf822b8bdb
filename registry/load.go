package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"smartvpn/crypto"
	"smartvpn/internal/store"
)

// encode is for the registry's own validated types, which always marshal.
func encode(value any) []byte {
	data, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return data
}

func decode(record store.Record, value any) error {
	if err := json.Unmarshal(record.Value, value); err != nil {
		return fmt.Errorf("%w: record %q: %w", store.ErrDamaged, record.Key, err)
	}
	return nil
}

// load reads the store into memory, and tells subscribers what differs.
func (r *Registry) load(ctx context.Context) error {
	// The head is read first: if the rest is newer, the next commit loads again.
	latest, err := r.loadHead(ctx)
	if err != nil {
		return err
	}
	hubKeys, err := r.loadHubKeys(ctx)
	if err != nil {
		return err
	}
	var pool Pool
	if record, err := r.store.Get(ctx, poolKey); err != nil {
		return err
	} else if err := decode(record, &pool); err != nil {
		return err
	}
	clients, err := r.loadClients(ctx)
	if err != nil {
		return err
	}
	x := newIndex(pool, len(clients))
	for _, c := range clients {
		x.add(c)
	}
	if err := r.loadFreed(ctx, x); err != nil {
		return err
	}
	r.index, r.head = x, latest
	r.publish(pool, hubKeys, r.differences(clients))
	return nil
}

func (r *Registry) loadHead(ctx context.Context) (head, error) {
	record, err := r.store.Get(ctx, headKey)
	if err != nil || record.Revision == 0 {
		return head{}, err
	}
	latest := head{revision: record.Revision}
	err = decode(record, &latest.seq)
	return latest, err
}

// loadClients returns the clients by ID.
func (r *Registry) loadClients(ctx context.Context) (map[string]*client, error) {
	clients := map[string]*client{}
	err := store.Each(ctx, r.store, clientPrefix, func(record store.Record) error {
		c := new(client)
		if err := decode(record, &c.Entry); err != nil {
			return err
		}
		clients[c.ID] = c
		if !c.HasPresharedKey {
			return nil
		}
		text, err := r.unseal(ctx, presharedPrefix+c.ID)
		if err == nil {
			c.presharedKey, err = crypto.ParsePresharedKey(string(text))
		}
		return err
	})
	return clients, err
}

func (r *Registry) loadFreed(ctx context.Context, x *index) error {
	err := store.Each(ctx, r.store, freedPrefix, func(record store.Record) (err error) {
		var freed freedAddr
		if freed.addr, err = netip.ParseAddr(strings.TrimPrefix(record.Key, freedPrefix)); err != nil {
			return fmt.Errorf("%w: record %q: %w", store.ErrDamaged, record.Key, err)
		}
		if err := decode(record, &freed.seq); err != nil {
			return err
		}
		x.freedAt[freed.addr] = freed.seq
		x.freed = append(x.freed, freed)
		return nil
	})
	slices.SortFunc(x.freed, func(a, b freedAddr) int { return cmp.Compare(a.seq, b.seq) })
	return err
}

// differences returns the steps from the published clients to the loaded ones,
// removals first. It consumes loaded.
func (r *Registry) differences(loaded map[string]*client) []transition {
	var removed, changed []transition
	for _, before := range r.clients {
		if after := loaded[before.ID]; after == nil {
			removed = append(removed, transition{before: before})
		} else if !reflect.DeepEqual(before, after) {
			changed = append(changed, transition{before, after})
		}
		delete(loaded, before.ID)
	}
	for after := range maps.Values(loaded) {
		changed = append(changed, transition{after: after})
	}
	return append(removed, changed...)
}
