package registry

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"slices"

	"smartvpn/internal/store"
)

// Rotation describes a finished change of master key.
type Rotation struct {
	From MasterKey `json:"from"`
	To   MasterKey `json:"to"`
	// Secrets counts the records that were sealed again.
	Secrets int `json:"secrets"`
	// Dropped lists the keys that were erased from their files.
	Dropped []MasterKey `json:"dropped,omitempty"`
	// Unused lists the keys that are no longer needed, for the operator to remove.
	Unused []MasterKey `json:"unused,omitempty"`
	// Warnings tell of tidying up that failed after the secrets had moved.
	Warnings []string `json:"warnings,omitempty"`
}

// RotateMasterKey seals every secret again, under fresh data keys and a newer
// master key, in one transaction. With keys in the environment that is their
// highest version; otherwise it is added to the key file first, and the old ones
// are dropped afterwards. The folder opens after a crash at any point.
func (r *Registry) RotateMasterKey(ctx context.Context) (Rotation, error) {
	r.writing.Lock()
	defer r.writing.Unlock()
	v, from := r.keyring, r.keyring.current()
	keys, err := readKeys(v.folderFile)
	if err != nil {
		return Rotation{}, err
	}
	// Until the commit, a restart depends on the present key being where it can be read.
	if stored, found := keys.find(from.Version); !found {
		return Rotation{}, v.notFound(from.Version)
	} else if stored.ring.Reveal() != from.ring.Reveal() {
		return Rotation{}, badMasterKey(fmt.Errorf("master key %v is not the one that the hub started with", stored.MasterKey))
	}
	secrets, err := r.openSecrets(ctx)
	if err != nil {
		return Rotation{}, err
	}
	to, err := r.nextMasterKey(ctx, keys, from)
	if err != nil {
		return Rotation{}, err
	}
	v.mu.Lock()
	v.keys = append(keySet{to}, v.keys...)
	v.mu.Unlock()
	err = r.attempt(ctx, func(e *edit) error {
		for _, secret := range secrets {
			e.txn.Require(secret.Key, secret.Revision)
			e.txn.Put(secret.Key, to.ring.Seal(secret.Key, secret.Value))
		}
		e.audit(AuditRecord{Action: "vault.rotate"})
		return nil
	})
	if err != nil {
		return Rotation{}, err
	}
	v.mu.Lock()
	v.active = to
	v.mu.Unlock()

	done := Rotation{From: from.MasterKey, To: to.MasterKey, Secrets: len(secrets)}
	if err := r.store.Scrub(context.WithoutCancel(ctx)); err != nil {
		done.Warnings = append(done.Warnings, fmt.Sprintf("The store's free pages may still hold secrets under the old key (%v); rotate again.", err))
	}
	v.retire(keys, to, &done)
	return done, nil
}

// openSecrets returns every sealed record with its value in the clear.
func (r *Registry) openSecrets(ctx context.Context) (secrets []store.Record, err error) {
	err = store.Each(ctx, r.store, sealedPrefix, func(record store.Record) (err error) {
		record.Value, err = r.keyring.Open(record.Key, record.Value)
		secrets = append(secrets, record)
		return err
	})
	return secrets, err
}

// nextMasterKey returns the key to move to, which by then is stored durably.
func (r *Registry) nextMasterKey(ctx context.Context, keys keySet, from heldKey) (heldKey, error) {
	// The first key is from the source that ranks highest.
	home := keys.from(keys[0].Source)
	highest, _ := home.find(home.highest())
	if highest.Source != KeyInFolder && highest.Version > from.Version {
		return highest, nil
	}
	if keys.highest() == math.MaxUint32 {
		return heldKey{}, conflict("there is no master key version after %s", keyName(math.MaxUint32))
	}
	next := MasterKey{keys.highest() + 1, highest.Source, highest.Path}
	if next.Source == KeyInEnvironment {
		if highest.Version == from.Version && len(keys.from(KeyInFolder)) > 0 {
			return highest, nil // A move out of the data folder is to be finished.
		}
		// The last rotation may have been killed between its commit and this.
		if err := r.store.Scrub(ctx); err != nil {
			return heldKey{}, err
		}
		return heldKey{}, conflict("the secrets are sealed with %v, and the hub's environment has no newer key. Keep that one, add %s (`openssl rand -base64 32` makes one), restart the hub if it is serving, and rotate again",
			from.MasterKey, keyName(next.Version))
	}
	fresh, err := newMasterKey(next)
	if err != nil {
		return heldKey{}, err
	}
	if err := store.ReplaceFile(next.Path, slices.Concat(home, fresh).reveal()); err != nil {
		return heldKey{}, conflict("cannot add %v: %v. No secret was changed. Make the file and its folder writable or, for %s, add that line yourself; then rotate again", next, err, keyFileVariable)
	}
	return fresh[0], nil
}

// retire erases the keys before to from the files that the hub looks after.
func (v *vault) retire(keys keySet, to heldKey, done *Rotation) {
	for _, source := range []KeySource{KeyInFolder, KeyInFile, KeyInEnvironment} {
		old := slices.DeleteFunc(keys.from(source), func(key heldKey) bool { return key.MasterKey == to.MasterKey })
		if len(old) == 0 {
			continue
		}
		var err error
		list := &done.Dropped
		switch {
		case source == to.Source && source != KeyInEnvironment:
			err = store.ReplaceFile(to.Path, keySet{to}.reveal())
		case source == KeyInFolder:
			if err = markKeysOutside(filepath.Dir(v.folderFile)); err == nil {
				err = store.RemoveFile(v.folderFile)
			}
		default:
			list = &done.Unused
		}
		if err != nil {
			list = &done.Unused
			done.Warnings = append(done.Warnings, fmt.Sprintf("The old keys are still in %s: %v.", old[0].Path, err))
		}
		for _, key := range old {
			*list = append(*list, key.MasterKey)
		}
	}
}
