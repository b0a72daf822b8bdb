package crypto

import (
	"errors"
	"fmt"
	"io"

	"github.com/flynn/noise"
)

// Noise runs Noise_IK_25519_ChaChaPoly_BLAKE2s handshakes with one static key.
// It is safe for concurrent use.
type Noise struct {
	private  PrivateKey
	public   PublicKey
	prologue []byte
	random   io.Reader // nil but for test vectors
}

// NewNoise prepares handshakes. Both sides must give the same prologue.
func NewNoise(key PrivateKey, prologue string) *Noise {
	return &Noise{private: key, public: key.Public(), prologue: []byte(prologue)}
}

func (n *Noise) start(responder []byte) (*noise.HandshakeState, error) {
	if n.private.IsZero() {
		return nil, errors.New("no private key is set")
	}
	return noise.NewHandshakeState(noise.Config{
		CipherSuite:   noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashBLAKE2s),
		Pattern:       noise.HandshakeIK,
		Initiator:     responder != nil,
		Prologue:      n.prologue,
		StaticKeypair: noise.DHKey{Private: n.private.bytes[:], Public: n.public[:]},
		PeerStatic:    responder,
		Random:        n.random,
	})
}

var errHandshakeUsed = errors.New("the handshake is already over")

// Initiator is a handshake that waits for its second message.
type Initiator struct{ state *noise.HandshakeState }

// Initiate returns the first message to the holder of responder.
func (n *Noise) Initiate(responder PublicKey, payload []byte) (*Initiator, []byte, error) {
	state, err := n.start(responder[:])
	if err != nil {
		return nil, nil, err
	}
	message, _, _, err := state.WriteMessage(nil, payload)
	if err != nil {
		return nil, nil, fmt.Errorf("start the handshake: %w", err)
	}
	return &Initiator{state}, message, nil
}

// Finish reads the second message and returns its payload. It may be tried only once.
func (i *Initiator) Finish(message []byte) (*Session, []byte, error) {
	state := i.state
	if i.state = nil; state == nil {
		return nil, nil, errHandshakeUsed
	}
	payload, send, receive, err := state.ReadMessage(nil, message)
	if err != nil {
		return nil, nil, fmt.Errorf("read the handshake's answer: %w", err)
	}
	return newSession(send.UnsafeKey(), receive.UnsafeKey()), payload, nil
}

// Responder is a handshake whose first message has been read. That message may
// be a replay: only a frame that opens in the [Session] proves the peer live.
type Responder struct {
	state *noise.HandshakeState
	peer  PublicKey
}

// Respond reads a first message from any key, and returns its payload.
func (n *Noise) Respond(message []byte) (*Responder, []byte, error) {
	state, err := n.start(nil)
	if err != nil {
		return nil, nil, err
	}
	payload, _, _, err := state.ReadMessage(nil, message)
	if err != nil {
		return nil, nil, fmt.Errorf("read the handshake: %w", err)
	}
	return &Responder{state, PublicKey(state.PeerStatic())}, payload, nil
}

// Peer is the initiator's static key, which the caller has to judge.
func (r *Responder) Peer() PublicKey { return r.peer }

// Finish returns the second message. It may be tried only once.
func (r *Responder) Finish(payload []byte) (*Session, []byte, error) {
	state := r.state
	if r.state = nil; state == nil {
		return nil, nil, errHandshakeUsed
	}
	message, receive, send, err := state.WriteMessage(nil, payload)
	if err != nil {
		return nil, nil, fmt.Errorf("answer the handshake: %w", err)
	}
	return newSession(send.UnsafeKey(), receive.UnsafeKey()), message, nil
}
