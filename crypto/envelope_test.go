package crypto

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

func TestEnvelopeOpensOnlyAsSealed(t *testing.T) {
	ring, plaintext := NewKeyring(), []byte("the secret")
	sealed := ring.Seal("name", plaintext)
	if got, err := ring.Open("name", sealed); err != nil || !bytes.Equal(got, plaintext) || bytes.Contains(sealed, plaintext) {
		t.Fatalf("got %q, %v", got, err)
	}
	if _, err := ring.Open("other", sealed); err == nil {
		t.Error("opened under another name")
	}
	if _, err := NewKeyring().Open("name", sealed); err == nil || !strings.Contains(err.Error(), "KEK_V1") {
		t.Errorf("another master key: %v", err)
	}
	for i := range sealed {
		altered := bytes.Clone(sealed)
		altered[i] ^= 1
		_, alteredErr := ring.Open("name", altered)
		if _, cutErr := ring.Open("name", sealed[:i]); alteredErr == nil || cutErr == nil {
			t.Fatalf("opened when altered or cut at byte %d", i)
		}
	}
}

func TestKeyringVersions(t *testing.T) {
	first := NewKeyring()
	// The same key under both versions shows that the version itself is bound.
	both, err := ParseKeyring("# keys\r\n" + strings.Replace(first.Reveal(), "KEK_V1", "kek_v2", 1) + first.Reveal())
	if err != nil {
		t.Fatal(err)
	}
	if _, err := both.Open("name", first.Seal("name", nil)); err != nil {
		t.Error(err)
	}
	sealed := both.Seal("name", nil)
	if _, err := first.Open("name", sealed); err == nil || !strings.Contains(err.Error(), "KEK_V2") {
		t.Errorf("missing version: %v", err)
	}
	sealed[envelopeVersionSize-1] = 1
	if _, err := both.Open("name", sealed); err == nil {
		t.Error("opened under another version")
	}
}

func TestKeyringStaysOutOfMessages(t *testing.T) {
	ring := NewKeyring()
	line := ring.Reveal()
	key := line[len("KEK_V1="):][:20]
	for _, text := range []string{"", line + line, line[:40], line[7:], "KEK_V0" + line[6:]} {
		if _, err := ParseKeyring(text); err == nil || strings.Contains(err.Error(), key) {
			t.Errorf("got %v", err)
		}
	}
	raw := strings.Trim(fmt.Sprint(ring.keys[1].Bytes()), "[]")
	if printed := fmt.Sprintf("%+v", ring); strings.Contains(printed, key) || strings.Contains(printed, raw) {
		t.Errorf("printed as %s", printed)
	}
}
