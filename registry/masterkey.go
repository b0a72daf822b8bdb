package registry

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"smartvpn/crypto"
	"smartvpn/internal/store"
)

// vault seals and opens secrets. One version seals them all, and only a rotation
// changes which, so a key that was merely added is never depended on.
type vault struct {
	// folderFile is where the data folder's own key file is or would be.
	folderFile string

	mu     sync.RWMutex
	active heldKey
	// keys outlast a rotation, for a reader that fetched its record just before.
	keys keySet
}

// openVault finds the key that the store's secrets need. A new store takes the
// highest version there is, or a new key in the data folder.
func openVault(ctx context.Context, s store.Store, folderFile string, isNew bool) (*vault, error) {
	keys, err := readKeys(folderFile)
	if err != nil {
		return nil, err
	}
	v := &vault{folderFile: folderFile, keys: keys}
	if isNew {
		return v, v.setUp()
	}
	record, err := s.Get(ctx, hubKeysKey)
	if err != nil {
		return nil, err
	}
	if record.Revision == 0 {
		return nil, fmt.Errorf("%w: record %q is missing", store.ErrDamaged, hubKeysKey)
	}
	v.active, _ = keys.find(crypto.EnvelopeVersion(record.Value))
	_, err = v.Open(hubKeysKey, record.Value)
	return v, err
}

func (v *vault) setUp() (err error) {
	if len(v.keys) == 0 {
		if v.keys, err = newMasterKey(MasterKey{1, KeyInFolder, v.folderFile}); err == nil {
			err = createOwnedFile(v.folderFile, v.keys.reveal())
		}
	} else if missing(v.folderFile) {
		err = markKeysOutside(filepath.Dir(v.folderFile))
	}
	if err != nil {
		return fmt.Errorf("cannot set up the master key: %w", err)
	}
	v.active, _ = v.keys.find(v.keys.highest())
	return nil
}

func newMasterKey(key MasterKey) (keySet, error) {
	var secret [32]byte
	rand.Read(secret[:])
	return parseKeys(fmt.Appendf(nil, "%s=%x", keyName(key.Version), secret), key.Source, key.Path)
}

func (v *vault) current() heldKey {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.active
}

// Seal encrypts a secret for the record of that name.
func (v *vault) Seal(name string, secret []byte) []byte { return v.current().ring.Seal(name, secret) }

// Open decrypts a record, or names the master key that is missing or wrong.
func (v *vault) Open(name string, envelope []byte) ([]byte, error) {
	version := crypto.EnvelopeVersion(envelope)
	v.mu.RLock()
	key, found := v.keys.find(version)
	v.mu.RUnlock()
	if !found {
		return nil, v.notFound(version)
	}
	secret, err := key.open(name, envelope)
	if err != nil {
		return nil, badMasterKey(err)
	}
	return secret, nil
}

func (k heldKey) open(name string, envelope []byte) ([]byte, error) {
	secret, err := k.ring.Open(name, envelope)
	if err != nil {
		return nil, fmt.Errorf("master key %v does not fit: %w", k.MasterKey, err)
	}
	return secret, nil
}

func (v *vault) notFound(version uint32) error {
	folder, named := v.folderFile+" lacks it", keyFileVariable+" is not set"
	if missing(v.folderFile) {
		folder = v.folderFile + " is missing"
	}
	if path := os.Getenv(keyFileVariable); path != "" {
		named = fmt.Sprintf("%s (%s) lacks it", path, keyFileVariable)
	}
	return badMasterKey(fmt.Errorf("master key %s is needed, but it is not in the environment, %s, and %s", keyName(version), named, folder))
}
