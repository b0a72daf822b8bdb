package registry

import (
	"context"
	"strings"

	"smartvpn/internal/store"
)

// recordPrefix holds what the hub's other parts keep beside the clients.
const recordPrefix = "record/"

// Tx changes records, secrets and clients together. It is valid only within [Registry.Transact].
type Tx struct{ e *edit }

// Transact commits all that stage stages, or nothing. stage may run more than
// once, and must not call the registry's own writing methods.
func (r *Registry) Transact(ctx context.Context, stage func(*Tx) error) error {
	return r.write(ctx, func(e *edit) error { return stage(&Tx{e}) })
}

// Records visits the records whose keys start with prefix, in order.
func (r *Registry) Records(ctx context.Context, prefix string, visit func(key string, value []byte) error) error {
	return store.Each(ctx, r.store, recordPrefix+prefix, func(record store.Record) error {
		return visit(strings.TrimPrefix(record.Key, recordPrefix), record.Value)
	})
}

// Put stores a record, unsealed. A nil value deletes it.
func (tx *Tx) Put(key string, value []byte) {
	if value == nil {
		tx.e.txn.Delete(recordPrefix + key)
	} else {
		tx.e.txn.Put(recordPrefix+key, value)
	}
}

// SetSecret is [Registry.SetSecret]. A nil secret deletes it.
func (tx *Tx) SetSecret(name string, secret []byte) {
	if key := secretPrefix + name; secret == nil {
		tx.e.txn.Delete(key)
	} else {
		tx.e.txn.Put(key, tx.e.keyring.Seal(key, secret))
	}
}

// ActAs names the actor of what is staged from here on.
func (tx *Tx) ActAs(actor Actor) { tx.e.actor = actor }

// Audit adds a record to the trail, and returns its Seq. owner is the user whom it is about, if any.
func (tx *Tx) Audit(action, owner, detail string) uint64 {
	tx.e.audit(AuditRecord{Action: action, Owner: owner, Detail: detail})
	return tx.e.seq
}

// UpdateOwned changes each of an owner's clients. A transaction may do so once for an owner.
func (tx *Tx) UpdateOwned(owner string, change Change) error {
	for _, c := range tx.e.owned[owner] {
		if _, err := tx.e.modify(c, "client.update", change); err != nil {
			return err
		}
	}
	return nil
}

// RemoveOwned removes an owner's clients.
func (tx *Tx) RemoveOwned(owner string) {
	for _, c := range tx.e.owned[owner] {
		tx.e.release(c)
		tx.e.save("client.remove", c, nil)
	}
}
