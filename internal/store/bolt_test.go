package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"go.uber.org/goleak"

	"smartvpn/internal/store"
	"smartvpn/internal/store/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t *testing.T) (store.Store, string) {
	path := filepath.Join(t.TempDir(), "hub.db")
	check(t, store.CreateBolt(path))
	s, err := store.OpenBolt(path)
	check(t, err)
	return s, path
}

func TestBoltConforms(t *testing.T) {
	storetest.Run(t, func(t *testing.T) store.Store {
		s, _ := create(t)
		return s
	})
}

func TestOpenAndCreateLeaveAStoreInUseAlone(t *testing.T) {
	s, path := create(t)
	defer s.Close()
	if _, err := store.OpenBolt(path); !errors.Is(err, store.ErrLocked) {
		t.Errorf("second open: %v", err)
	}
	if err := store.CreateBolt(path); !errors.Is(err, fs.ErrExist) {
		t.Errorf("second create: %v", err)
	}
}

// filled returns a closed store's path, its bytes and its records.
func filled(t *testing.T, count int) (string, []byte, []store.Record) {
	s, path := create(t)
	for round := range 3 {
		var txn store.Txn
		for i := range count {
			txn.Put(fmt.Sprintf("key/%03d", i), fmt.Appendf(nil, "value %d of round %d", i, round))
		}
		_, err := s.Commit(t.Context(), txn)
		check(t, err)
	}
	records, err := s.Range(t.Context(), store.Query{})
	check(t, errors.Join(err, s.Close()))
	data, err := os.ReadFile(path)
	check(t, err)
	return path, data, records
}

// openDamaged fails unless data is refused untouched or yields exactly want.
func openDamaged(t *testing.T, path string, data []byte, want []store.Record) (refused bool) {
	t.Helper()
	check(t, os.WriteFile(path, data, 0o600))
	s, err := store.OpenBolt(path)
	if err == nil {
		defer s.Close()
		if got, err := s.Range(t.Context(), store.Query{}); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("the store opened with other contents (%v)", err)
		}
		return false
	}
	if after, _ := os.ReadFile(path); !errors.Is(err, store.ErrDamaged) || !bytes.Equal(after, data) {
		t.Fatalf("got %v; file untouched: %v", err, bytes.Equal(after, data))
	}
	return true
}

func TestDamageIsRefused(t *testing.T) {
	path, sound, records := filled(t, 300)
	page := os.Getpagesize()
	zeroed := func(from, to int) []byte {
		data := bytes.Clone(sound)
		clear(data[from:to])
		return data
	}
	for name, data := range map[string][]byte{
		"empty":            {},
		"not a store":      bytes.Repeat([]byte("text\n"), 10_000),
		"under two pages":  sound[:page+100],
		"only meta pages":  sound[:2*page],
		"truncated":        sound[:4*page],
		"first meta page":  zeroed(0, page),
		"second meta page": zeroed(page, 2*page),
		"both meta pages":  zeroed(0, 2*page),
		"data pages":       zeroed(2*page, len(sound)),
		"a value":          bytes.ReplaceAll(sound, []byte("value 17 of"), []byte("value 18 of")),
		"a key":            bytes.ReplaceAll(sound, []byte("key/299"), []byte("key/399")),
	} {
		t.Run(name, func(t *testing.T) {
			if !openDamaged(t, path, data, records) {
				t.Fatal("the damage went unnoticed")
			}
		})
	}
	if openDamaged(t, path, sound, records) {
		t.Fatal("the sound file was refused")
	}
}

// The start of each page holds its header and offsets, so this covers the
// free list, branches, leaves and, in the small store, an inline bucket.
func TestNoFlippedBitCrashesOrChangesTheContents(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, count := range []int{2, 150} {
		path, sound, records := filled(t, count)
		refused := 0
		for start := 0; start < len(sound); start += os.Getpagesize() {
			if start > 0 && bytes.Count(sound[start:start+16], []byte{0}) == 16 {
				continue
			}
			for offset := range 96 {
				data := bytes.Clone(sound)
				data[start+offset] ^= 1 << random.IntN(8)
				if openDamaged(t, path, data, records) {
					refused++
				}
			}
		}
		if refused < 200 {
			t.Errorf("only %d flips were refused", refused)
		}
	}
}
