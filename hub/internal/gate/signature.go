package gate

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"strconv"
	"strings"
	"sync"
	"time"

	"filippo.io/edwards25519"
)

const (
	signatureHeader = "X-Mpy-Sunray"
	signatureWindow = 30
	maxSignatureLen = 88
	maxVerified     = 4096
)

// Sign returns a value for X-MPY-SUNRAY. domain is empty unless the host binds signatures.
func Sign(key ed25519.PrivateKey, user, domain string, at time.Time) string {
	claim := user + ":" + strconv.FormatInt(at.Unix(), 10)
	return claim + ":" + base64.StdEncoding.EncodeToString(ed25519.Sign(key, signedText(claim, domainOf(domain))))
}

func signedText(claim, domain string) []byte {
	if domain != "" {
		claim += ":" + domain
	}
	return []byte(claim)
}

// signer returns the user whom a signed header proves to a host. stale is set if its time is outside the window.
func (s *state) signer(host *site, header string, at time.Time) (user *User, stale bool) {
	parts := strings.SplitN(header, ":", 4)
	if len(parts) != 3 {
		return nil, false
	}
	seconds, err := strconv.ParseUint(parts[1], 10, 40)
	if age := at.Unix() - int64(seconds); err != nil || age > signatureWindow || age < -signatureWindow {
		return nil, err == nil
	}
	if user = s.admitted(parts[0], host.Domain); user == nil {
		return nil, false
	}
	domain := ""
	if host.BindSignature {
		domain = host.Domain
	}
	text := string(signedText(parts[0]+":"+parts[1], domain))
	for _, key := range user.PublicKeys {
		if s.verified.check(signed{key, text, parts[2]}) {
			return user, false
		}
	}
	return nil, false
}

type signed struct{ key, text, signature string }

// verifier remembers good signatures, since the extension repeats each for 30 seconds.
type verifier struct {
	mu   sync.Mutex
	good map[signed]bool
}

func (v *verifier) check(s signed) bool {
	v.mu.Lock()
	known := v.good[s]
	v.mu.Unlock()
	if known {
		return true
	}
	der := anyBase64(s.key)
	if len(s.signature) > maxSignatureLen || len(der) < ed25519.PublicKeySize ||
		!ed25519.Verify(der[len(der)-ed25519.PublicKeySize:], []byte(s.text), anyBase64(s.signature)) {
		return false
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.good == nil || len(v.good) >= maxVerified {
		v.good = map[signed]bool{}
	}
	v.good[s] = true
	return true
}

// anyBase64 reads both alphabets, padded or not. Anything else gives nil.
func anyBase64(text string) []byte {
	data, err := base64.RawURLEncoding.DecodeString(urlAlphabet.Replace(strings.TrimRight(text, "=")))
	if err != nil {
		return nil
	}
	return data
}

var urlAlphabet = strings.NewReplacer("+", "-", "/", "_")

// normalKey returns an Ed25519 public key as base64 of SPKI. It takes that, PEM or 32 bytes, among comment lines.
func normalKey(text string) (string, error) {
	var encoded strings.Builder
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "-----") {
			encoded.WriteString(line)
		}
	}
	key := ed25519.PublicKey(anyBase64(encoded.String()))
	if len(key) != ed25519.PublicKeySize {
		parsed, _ := x509.ParsePKIXPublicKey(key)
		key, _ = parsed.(ed25519.PublicKey)
	}
	point, err := new(edwards25519.Point).SetBytes(key)
	if err != nil {
		return "", invalid("the public key is not an Ed25519 key in base64, as SPKI or 32 bytes")
	}
	if point.MultByCofactor(point).Equal(edwards25519.NewIdentityPoint()) == 1 {
		return "", invalid("the public key is of small order, so anyone could sign for it")
	}
	der, err := x509.MarshalPKIXPublicKey(key)
	return base64.StdEncoding.EncodeToString(der), err
}
