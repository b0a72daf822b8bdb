package transport

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"smartvpn/crypto"
)

const defaultRekeyEvery = 2 * time.Minute

var errUnknownEpoch = errors.New("a frame is sealed with keys that are not in use")

// generation is the keys from one handshake.
type generation struct {
	epoch byte
	*crypto.Session
}

// keyring replaces a session's keys while it runs. Each side can open with the
// new keys before the other seals with them, so no packet is lost.
type keyring struct {
	noise  *crypto.Noise
	peer   crypto.PublicKey
	client bool
	every  time.Duration

	sending, newest, previous atomic.Pointer[generation]

	mu        sync.Mutex
	stream    *generation // of the peer's last reliable frame; only the stream's reader sets it
	since     time.Time   // when stream changed
	initiator *crypto.Initiator
}

func newKeyring(noise *crypto.Noise, peer crypto.PublicKey, client bool, first *crypto.Session, every time.Duration) *keyring {
	k := &keyring{
		noise: noise, peer: peer, client: client, every: cmp.Or(every, defaultRekeyEvery),
		stream: &generation{Session: first}, since: time.Now(),
	}
	k.sending.Store(k.stream)
	k.newest.Store(k.stream)
	return k
}

// openStream also reports whether this is the peer's first frame with new keys.
func (k *keyring) openStream(frame []byte) (records []byte, rekeyed bool, err error) {
	keys := k.stream
	if len(frame) > 0 && frame[0] != keys.epoch {
		keys = k.newest.Load()
	}
	if len(frame) == 0 || frame[0] != keys.epoch {
		return nil, false, errUnknownEpoch
	}
	if records, err = keys.Stream.Open(frame[1:]); err != nil || keys == k.stream {
		return records, false, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stream, k.since = keys, time.Now()
	k.sending.Store(keys)
	return records, true, nil
}

func (k *keyring) openDatagram(frame []byte) ([]byte, error) {
	for _, keys := range [...]*generation{k.newest.Load(), k.previous.Load()} {
		if keys != nil && len(frame) > 0 && frame[0] == keys.epoch {
			return keys.Datagram.Open(frame[1:])
		}
	}
	return nil, errUnknownEpoch
}

// tick retires old keys, and on a client returns a rekey request when one is due.
func (k *keyring) tick() (request []byte, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	age, settled := time.Since(k.since), k.stream == k.newest.Load()
	if settled && age > k.every/12 {
		k.previous.Store(nil)
	}
	switch {
	case age > 3*k.every:
		err = errors.New("the keys were not replaced in time")
	case k.client && settled && k.initiator == nil && age >= k.every:
		k.initiator, request, err = k.noise.Initiate(k.peer, nil)
	}
	return request, err
}

// answer is the hub's step. It goes on sealing with the old keys until the
// client has used the new.
func (k *keyring) answer(request []byte) ([]byte, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.stream != k.newest.Load() || time.Since(k.since) < k.every/24 {
		return nil, errors.New("a rekey came too soon after the last")
	}
	responder, _, err := k.noise.Respond(request)
	if err != nil {
		return nil, err
	}
	if responder.Peer() != k.peer {
		return nil, errors.New("a rekey came from another key")
	}
	keys, answer, err := responder.Finish(nil)
	if err == nil {
		k.install(keys)
	}
	return answer, err
}

// finish is the client's last step.
func (k *keyring) finish(answer []byte) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.initiator == nil {
		return errors.New("a rekey was answered that nobody asked for")
	}
	keys, _, err := k.initiator.Finish(answer)
	if k.initiator = nil; err == nil {
		k.sending.Store(k.install(keys))
	}
	return err
}

func (k *keyring) install(keys *crypto.Session) *generation {
	next := &generation{k.stream.epoch + 1, keys}
	k.previous.Store(k.stream)
	k.newest.Store(next)
	return next
}
