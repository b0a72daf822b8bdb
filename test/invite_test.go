//go:build linux

package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestInvitedDeviceJoins(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	d := s.newDevice(t, quic)
	url := query[struct{ URL string }](t, s, "client", "invite", d.name, "--ttl=10m", "--expires=1h", "--ephemeral", splitTunnel).URL
	d.ip = d.entry(t).AssignedIP
	wantRefusal := func(folder, text string) {
		t.Helper()
		if result := d.Try(t, s.binary, "connect", url, "--out", folder); result.Code == 0 || !strings.Contains(result.Stderr, text) {
			t.Fatalf("got %+v, want a refusal with %q", result, text)
		}
	}
	wantRefusal("/dev/null/configs", "nothing was changed")

	folder := filepath.Join(d.Dir, "configs")
	for _, says := range []string{"Saved", "gave before"} {
		d.client = d.Start(t, s.binary, "connect", url, "--out", folder)
		d.client.WaitFor(t, says)
		d.awaitOnline(t)
		d.probe(s.printer, printerIP).wantEcho(t)
		d.disconnect(t)
	}
	files, err := os.ReadDir(folder)
	check(t, err)
	info, err := files[0].Info()
	check(t, err)
	if len(files) != 1 || info.Mode().Perm() != 0o600 {
		t.Errorf("saved %v, the first with mode %v", files, info.Mode())
	}
	wantRefusal(filepath.Join(d.Dir, "elsewhere"), "used already")
}
