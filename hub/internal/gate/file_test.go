package gate

import (
	"encoding/binary"
	"errors"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"smartvpn/registry"
)

const sampleFile = `version: 1
users:
  alice:
    pubkey: |
      # a comment
      WGZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmZmY=
  weak:
    pubkey: AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
hosts:
  - domain: app.test
    authorized_users: [alice]
    allowed_paths:
      - pattern: /hook
        auth: { type: header, name: X-Token, value: secret }
`

func TestFilesReadAsPeopleSaveThem(t *testing.T) {
	want, warnings, err := ParseFile([]byte(sampleFile))
	if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], "weak: the public key is of small order") {
		t.Fatalf("got %q, %v", warnings, err)
	}
	if host := want.Hosts[0]; *host.Open || (*host.TokenRules)[0].SHA256 != digest("secret") || len(*want.Users[0].PublicKeys) != 1 || len(*want.Users[1].PublicKeys) != 0 {
		t.Fatalf("got %s", encode(want))
	}
	windows := "\uFEFF" + strings.ReplaceAll(sampleFile, "\n", "\r\n")
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows)))
	for _, text := range []string{windows, string(wide), strings.NewReplacer("header", "Header", "hosts", "Hosts").Replace(sampleFile)} {
		if got, _, err := ParseFile([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %s, %v", text, encode(got), err)
		}
	}
}

func TestUnclearFilesAreRefused(t *testing.T) {
	for _, edit := range [][3]string{
		{"version: 1", "version: 2", "version"},
		{"authorized_users", "authorised_users", "authorised_users"},
		{"type: header", "type: open", "/hook"},
		{"value: secret", `value: ""`, "/hook"},
		{"weak:", "ALICE:", "twice"},
	} {
		_, _, err := ParseFile([]byte(strings.Replace(sampleFile, edit[0], edit[1], 1)))
		if !errors.Is(err, registry.ErrInvalid) || !strings.Contains(err.Error(), edit[2]) {
			t.Errorf("%s: got %v", edit[1], err)
		}
	}
}
