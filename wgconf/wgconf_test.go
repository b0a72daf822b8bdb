package wgconf

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"smartvpn/crypto"
)

const (
	privateKey = "yAnz5TF+lXXJte14tji3zlMNq+hd2rYUIgJBgB3fBmk="
	publicKey  = "HIgo9xNzJMWLKASShiTqIybxZ0U3wGLiUeJ1PKf8ykw="
	canonical  = `[Interface]
PrivateKey = ` + privateKey + `
Address = 10.77.0.2/16, fd77::2/128
DNS = 10.77.0.1, corp.example
MTU = 1280

[Peer]
PublicKey = ` + publicKey + `
PresharedKey = ` + privateKey + `
AllowedIPs = 10.77.0.0/16, fd77::/64
Endpoint = [2001:db8::1]:51820
PersistentKeepalive = 25
`
)

func mustParse(t *testing.T, text string) *File {
	t.Helper()
	file, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func mustMarshal(t *testing.T, file *File) string {
	t.Helper()
	text, err := file.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEveryFormIsWrittenCanonically(t *testing.T) {
	for _, change := range [][]string{
		{},
		{"\n", "\r\n", "[Interface]", "\uFEFF[interface]"},
		{" = ", "=", "AllowedIPs", "allowedips", "[Peer]", "\t[ PEER ]"},
		{"/16, fd77::2/128", "/16\nAddress = fd77::2"},
		{"10.77.0.0/16, ", "10.77.3.4/16\nAllowedIPs =\nAllowedIPs = "},
		{"[2001:db8::1]", "2001:db8::1"},
		{"MTU = 1280\n", "MTU = 1400\n", "= 25\n", "= off\nPersistentKeepalive = 25\n[Interface]\nMTU = 1280"},
		{"MTU", "FwMark = 0x10\nTable = off\nSaveConfig = true\nPostUp = reboot\nMTU"},
	} {
		text := strings.NewReplacer(change...).Replace(canonical)
		if got := mustMarshal(t, mustParse(t, text)); got != canonical {
			t.Errorf("after %q got\n%s", change, got)
		}
	}
}

func TestCommentsAndHooksAreKept(t *testing.T) {
	peer := "[Peer]\nPublicKey = " + publicKey
	file := mustParse(t, "# top\n[Interface]\nPostUp = echo '#1' >/tmp/x\n\n### begin alice\n"+
		peer+" # inline\n# friendly_name = Alice\nAllowedIPs = 10.0.0.2\n### end alice\n\n# bob\n\n"+peer+"\n# last")
	got := []any{file.Interface.Comments, file.Interface.Hooks, file.Peers[0].Comments, file.Peers[1].Comments, file.Peers[0].Line}
	want := []any{
		[]string{"top"}, []Hook{{3, "PostUp", "echo '#1' >/tmp/x"}},
		[]string{"begin alice", "inline", "friendly_name = Alice", "end alice"}, []string{"bob", "last"}, 6,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %#v", got)
	}
}

func TestParseErrorsNameTheLineAndNoKey(t *testing.T) {
	for _, test := range [][3]string{
		{"[Interface]\n", "", "line 1: a setting before any section"},
		{"PrivateKey = ", "", "line 2: unknown key (43 characters, not shown)"},
		{"PrivateKey = ", "PrivateKey = x", "line 2: PrivateKey: a key is 44"},
		{"PrivateKey", "Address", "line 2: Address:"},
		{"Address", "Addrezs", `line 3: unknown key "Addrezs" in [Interface]; did you mean "Address"?`},
		{"DNS", "; DNS", "line 4: comments start with"},
		{"1280", "big", "line 5: MTU:"},
		{"[Peer]", "[Pear]", "line 7: unknown section"},
		{"PublicKey", "#", "line 7: this [Peer] has no PublicKey"},
		{publicKey, strings.Repeat("A", 43) + "=", "line 8: PublicKey: a low-order"},
		{"/64", "/129", "line 10: AllowedIPs:"},
		{":51820", "", "line 11: Endpoint:"},
		{canonical, "", "not a WireGuard config"},
	} {
		_, err := Parse([]byte(strings.Replace(canonical, test[0], test[1], 1)))
		if err == nil || !strings.Contains(err.Error(), test[2]) || strings.Contains(err.Error(), privateKey[:16]) {
			t.Errorf("got %v, want %q", err, test[2])
		}
	}
}

func TestGapsRoundTrip(t *testing.T) {
	file := mustParse(t, canonical)
	file.Interface.PrivateKey, file.Peers[0].PresharedKeyOmitted = crypto.PrivateKey{}, true
	text := mustMarshal(t, file)
	if strings.Contains(text, privateKey) || !strings.Contains(text, PrivateKeyGap) || !strings.Contains(text, PresharedKeyGap) {
		t.Errorf("got\n%s", text)
	}
	if again := mustMarshal(t, mustParse(t, text)); again != text {
		t.Errorf("got\n%s", again)
	}
}

func TestNoCommentAddsALine(t *testing.T) {
	file := mustParse(t, canonical)
	comments := regexp.MustCompile(`(?m)^# [ -~]*\n`)
	rapid.Check(t, func(t *rapid.T) {
		comment := rapid.String().Draw(t, "name") + "\nPostUp = a\rPostUp = b\u2028PostUp = c\xff"
		file.Interface.Comments, file.Peers[0].Comments = []string{comment}, []string{comment}
		text, err := file.Marshal()
		if err != nil || comments.ReplaceAllString(string(text), "") != canonical {
			t.Fatalf("got %q, %v", text, err)
		}
	})
}

func TestMarshalRefusesWhatAnAppWould(t *testing.T) {
	for name, change := range map[string]func(*File){
		"line in a domain":   func(f *File) { f.Interface.DNS[1] = "a\nPostUp = id" },
		"line end in domain": func(f *File) { f.Interface.DNS[1] = "a\n" },
		"line in a zone":     func(f *File) { f.Interface.DNS[0] = "fe80::1%a\nPostUp = id" },
		"line in a host":     func(f *File) { f.Peers[0].Endpoint = "a\nPostUp = id:1" },
		"no brackets":        func(f *File) { f.Peers[0].Endpoint = "::1:51820" },
		"small MTU":          func(f *File) { f.Interface.MTU = 1000 },
		"invalid prefix":     func(f *File) { f.Peers[0].AllowedIPs[0] = netip.Prefix{} },
		"repeated peer":      func(f *File) { f.Peers = append(f.Peers, f.Peers[0]) },
	} {
		file := mustParse(t, canonical)
		change(file)
		if text, err := file.Marshal(); err == nil {
			t.Errorf("%s: wrote %q", name, text)
		}
	}
}

func TestFileNamesFitAndDiffer(t *testing.T) {
	if got := FileName("alice-laptop"); got != "alice-laptop.conf" {
		t.Errorf("got %s", got)
	}
	names := []string{"con", "COM1", "all", "東京", "大阪", "Zoë", "Zoe", "a b", "a-b", "a.b", "-rf", "..", "7", "a\n"}
	for i := range 10_000 {
		names = append(names, fmt.Sprint("engineering-laptop-", i))
	}
	fits, owners := regexp.MustCompile(`^[a-z][a-z0-9_-]{0,14}\.conf$`), map[string]string{"con.conf": "Windows", "com1.conf": "Windows"}
	for _, name := range names {
		file := strings.ToLower(FileName(name))
		if owner, taken := owners[file]; taken || !fits.MatchString(file) {
			t.Errorf("%q gives %q, owned by %q", name, file, owner)
		}
		owners[file] = name
	}
}

func TestWGQuickTakesTheFileAndItsName(t *testing.T) {
	if _, err := exec.LookPath("wg-quick"); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal(err)
		}
		t.Skip(err)
	}
	file := mustParse(t, canonical)
	file.Interface.Comments = []string{"Zoë\nListenPort = 1"}
	path := filepath.Join(t.TempDir(), FileName("Zoë's very long laptop (2)"))
	if err := os.WriteFile(path, []byte(mustMarshal(t, file)), 0o600); err != nil {
		t.Fatal(err)
	}
	out, err := exec.CommandContext(t.Context(), "wg-quick", "strip", path).Output()
	if err != nil {
		t.Fatal(err)
	}
	stripped := mustParse(t, string(out))
	if in := stripped.Interface; in.Addresses != nil || in.ListenPort != 0 || in.PrivateKey.Reveal() != privateKey || len(stripped.Peers) != 1 {
		t.Errorf("got\n%s", out)
	}
}
