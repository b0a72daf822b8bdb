package crypto

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/crypto/curve25519"
)

const keySize = 32

// secret holds key material that cannot be printed, marshalled or compared
// with == by accident.
type secret struct {
	_ [0]func()
	// A pointer, because fmt prints the unexported fields of an enclosing
	// struct by reflection, without asking Format.
	bytes *[keySize]byte
}

func randomSecret() secret {
	var b [keySize]byte
	rand.Read(b[:])
	return secret{bytes: &b}
}

// Bytes returns the raw key, all zero for the zero value.
func (s secret) Bytes() [32]byte {
	if s.bytes == nil {
		return [keySize]byte{}
	}
	return *s.bytes
}

// Reveal returns the key in base64, or "" for the zero value.
func (s secret) Reveal() string {
	if s.IsZero() {
		return ""
	}
	return base64.StdEncoding.EncodeToString(s.bytes[:])
}

// IsZero reports whether no key is set.
func (s secret) IsZero() bool { return s.bytes == nil }

// Format hides the key from every fmt verb.
func (secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "(secret)") }

func (s secret) equal(other secret) bool {
	a, b := s.Bytes(), other.Bytes()
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}

// PrivateKey is an X25519 private key, for Noise or for WireGuard.
type PrivateKey struct{ secret }

// NewPrivateKey returns a random key.
func NewPrivateKey() PrivateKey {
	s := randomSecret()
	// Clamped as wg(8) does, so that the key reads back unchanged from any tool.
	s.bytes[0] &= 248
	s.bytes[31] = s.bytes[31]&127 | 64
	return PrivateKey{s}
}

// ParsePrivateKey reads a base64 key. Its errors never quote the input.
func ParsePrivateKey(text string) (PrivateKey, error) {
	b, err := decodeKey(text)
	if err != nil {
		return PrivateKey{}, err
	}
	if b == [keySize]byte{} {
		return PrivateKey{}, errors.New("the key is all zeros")
	}
	return PrivateKey{secret{bytes: &b}}, nil
}

// Public returns the public half, or the zero value for a zero key.
func (k PrivateKey) Public() PublicKey {
	if k.IsZero() {
		return PublicKey{}
	}
	// Only a low-order point fails, and the base point is none.
	public, _ := curve25519.X25519(k.bytes[:], curve25519.Basepoint)
	return PublicKey(public)
}

// Equal compares in constant time.
func (k PrivateKey) Equal(other PrivateKey) bool { return k.equal(other.secret) }

// PresharedKey is WireGuard's optional symmetric key. The zero value means none.
type PresharedKey struct{ secret }

// NewPresharedKey returns a random key.
func NewPresharedKey() PresharedKey { return PresharedKey{randomSecret()} }

// ParsePresharedKey reads a base64 key. All zeros mean none, as in WireGuard.
func ParsePresharedKey(text string) (PresharedKey, error) {
	b, err := decodeKey(text)
	if err != nil || b == [keySize]byte{} {
		return PresharedKey{}, err
	}
	return PresharedKey{secret{bytes: &b}}, nil
}

// Equal compares in constant time.
func (k PresharedKey) Equal(other PresharedKey) bool { return k.equal(other.secret) }

// PublicKey is an X25519 public key. The zero value means none.
type PublicKey [32]byte

// ParsePublicKey reads a base64 key. It refuses low-order points, with which
// no handshake succeeds, and second spellings of a key, which would let two
// clients share one identity.
func ParsePublicKey(text string) (PublicKey, error) {
	b, err := decodeKey(text)
	if err != nil {
		return PublicKey{}, err
	}
	if !canonical(b) {
		return PublicKey{}, errors.New("not a canonical X25519 public key; was a private key given in its place?")
	}
	if lowOrder[b] {
		return PublicKey{}, errors.New("a low-order point, which is no usable public key")
	}
	return b, nil
}

// IsZero reports whether no key is set.
func (k PublicKey) IsZero() bool { return k == PublicKey{} }

// String returns the key in base64, or "" for the zero value.
func (k PublicKey) String() string {
	if k.IsZero() {
		return ""
	}
	return base64.StdEncoding.EncodeToString(k[:])
}

// MarshalText writes what String returns.
func (k PublicKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText reads as ParsePublicKey does; empty text means no key.
func (k *PublicKey) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*k = PublicKey{}
		return nil
	}
	*k, err = ParsePublicKey(string(text))
	return err
}

func decodeKey(text string) ([keySize]byte, error) {
	text = strings.TrimSpace(text)
	b, err := base64.StdEncoding.Strict().DecodeString(text)
	// The length check also catches line breaks, which the decoder skips.
	if err != nil || len(b) != keySize || len(text) != 44 {
		return [keySize]byte{}, errors.New(`a key is 44 characters of base64 that end in "="`)
	}
	return [keySize]byte(b), nil
}

// canonical reports whether the little-endian number b is below 2^255 - 19.
func canonical(b [keySize]byte) bool {
	if b[31] != 0x7f {
		return b[31] < 0x7f
	}
	for _, middle := range b[1:31] {
		if middle != 0xff {
			return true
		}
	}
	return b[0] < 0xed
}

// lowOrder lists the canonical points of small order on the curve and its
// twist. A trial multiplication finds the same, but would cost seconds when a
// hub loads 100,000 clients.
var lowOrder = func() map[[keySize]byte]bool {
	points := map[[keySize]byte]bool{{0}: true, {1}: true}
	for _, text := range []string{
		"4Ot6fDtBuK4WVuP68Z/EatoJjeucMrH9hmIFFl9JuAA=",
		"X5yVvKNQjCSx0LFVnIPvWwREXMRYHI6G2CJO3dCfEVc=",
		"7P///////////////////////////////////////38=",
	} {
		b, _ := decodeKey(text)
		points[b] = true
	}
	return points
}()
