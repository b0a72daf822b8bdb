package crypto

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/crypto/curve25519"
)

func TestKeysRoundTrip(t *testing.T) {
	private := NewPrivateKey()
	again, err := ParsePrivateKey(" " + private.Reveal() + "\r\n")
	if err != nil || !again.Equal(private) || again.Equal(NewPrivateKey()) {
		t.Fatalf("private key did not round-trip: %v", err)
	}
	public, err := ParsePublicKey(private.Public().String())
	if err != nil || public != private.Public() {
		t.Fatalf("public key did not round-trip: %v", err)
	}
}

func TestSecretsCannotBePrinted(t *testing.T) {
	key := NewPrivateKey()
	holder := struct {
		Shown  PrivateKey
		hidden PrivateKey
	}{key, key}
	asJSON, err := json.Marshal(holder)
	if err != nil {
		t.Fatal(err)
	}
	printed := fmt.Sprintf("%v %+v %#v %x %s", holder, holder, holder, key, asJSON)
	raw := key.Bytes()
	for _, form := range []string{key.Reveal(), fmt.Sprintf("%x", raw), strings.Trim(fmt.Sprint([8]byte(raw[:])), "[]")} {
		if strings.Contains(printed, form) {
			t.Errorf("the key shows in %s", printed)
		}
	}
}

func TestLowOrderPointsAreRefused(t *testing.T) {
	if len(lowOrder) != 5 {
		t.Fatalf("%d low-order points listed, want 5", len(lowOrder))
	}
	scalar := NewPrivateKey().Bytes()
	for point := range lowOrder {
		if _, err := curve25519.X25519(scalar[:], point[:]); err == nil {
			t.Errorf("%x is listed, but is not of low order", point)
		}
		if _, err := ParsePublicKey(base64.StdEncoding.EncodeToString(point[:])); err == nil {
			t.Errorf("%x was accepted", point)
		}
	}
}

func TestOtherSpellingsAreRefused(t *testing.T) {
	good := NewPrivateKey().Public()
	topBit := good
	topBit[31] |= 0x80
	for name, text := range map[string]string{
		"top bit":    topBit.String(),
		"p":          "7f///////////////////////////////////////38=",
		"p plus 1":   "7v///////////////////////////////////////38=",
		"unpadded":   strings.TrimSuffix(good.String(), "="),
		"line break": good.String()[:20] + "\n" + good.String()[20:],
		"empty":      "",
	} {
		if _, err := ParsePublicKey(text); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}
