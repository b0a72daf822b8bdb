//go:build linux

package test

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"smartvpn/test/lab"
)

// TestInstall builds the last commit, not the working tree: it is what a new user gets.
func TestInstall(t *testing.T) {
	t.Parallel()
	lab.Need(t, "git", "make", "go", "dpkg", "dpkg-deb", "setpriv", "sha256sum")
	fromSource, fromDeb := wireSite(t, siteOptions{}), wireSite(t, siteOptions{})
	prefix, dist := buildFromClone(t)

	t.Run("make install", func(t *testing.T) {
		t.Parallel()
		s := fromSource
		s.binary = filepath.Join(prefix, "bin/hub")
		s.serve(t)
		d := s.join(t, quic, "--deny-to", vaultIP)
		wantMainJob(t, d)
	})

	t.Run("deb", func(t *testing.T) {
		t.Parallel()
		s := fromDeb
		s.hub.In(dist).Run(t, "sha256sum", "--check", "SHA256SUMS")
		debs, err := filepath.Glob(filepath.Join(dist, "*.deb"))
		if err != nil || len(debs) != 1 {
			t.Fatalf("packages: %v, %v", debs, err)
		}
		root := t.TempDir()
		check(t, os.MkdirAll(filepath.Join(root, "var/lib/dpkg"), 0o755))
		dpkg := []string{"dpkg", "--root", root, "--log", "/dev/null", "--force-script-chrootless"}
		s.hub.Run(t, append(dpkg, "--install", debs[0])...)
		if enabled, _ := filepath.Glob(filepath.Join(root, "etc/systemd/system/*/*")); len(enabled) > 0 {
			t.Errorf("installing enabled %v", enabled)
		}
		if !strings.Contains(string(readFile(t, root, "usr/share/bash-completion/completions/hub")), "__start_hub") {
			t.Error("the package has no completion for bash")
		}
		s.binary, s.dataDir = filepath.Join(root, "usr/bin/hub"), filepath.Join(root, "var/lib/hub")
		wantStatic(t, s.binary)

		s.server = s.operator().Start(t, unitCommand(t, root, "hub.service", "")...)
		awaitServing(t, s.server, s.operator(), s.binary)
		d := s.newDevice(t, quic)
		d.register(t, "--deny-to", vaultIP)
		check(t, os.Rename(d.file(".json"), filepath.Join(root, "etc/hub/clients/work.json")))
		before := d.ReadFile(t, "/etc/resolv.conf")
		d.client = d.Start(t, unitCommand(t, root, "hub-client@.service", "work")...)
		d.awaitOnline(t)
		wantMainJob(t, d)
		d.client.Stop(t)
		if after := d.ReadFile(t, "/etc/resolv.conf"); after != before {
			t.Errorf("the client left resolv.conf as:\n%s", after)
		}
		if result := s.server.Stop(t); result.Code != 0 {
			t.Errorf("the hub ended with status %d", result.Code)
		}

		s.hub.Run(t, append(dpkg, "--purge", "hub")...)
		for path, kept := range map[string]bool{
			"usr/bin/hub": false, "etc/hub/hub.yaml": false, "var/lib/hub/hub.db": true, "etc/hub/clients/work.json": true,
		} {
			if _, err := os.Stat(filepath.Join(root, path)); (err == nil) != kept {
				t.Errorf("after a purge, %s: %v, want kept = %v", path, err, kept)
			}
		}
	})
}

// buildFromClone runs make install and make dist in a clone, which it then deletes.
func buildFromClone(t *testing.T) (prefix, dist string) {
	t.Helper()
	checkout, err := filepath.Abs("..")
	check(t, err)
	if _, err := os.Stat(filepath.Join(checkout, ".git")); err != nil {
		t.Skip("this is not a git checkout")
	}
	work := t.TempDir()
	argv := []string{"sh", "-ec", `
		git clone -q "$1" clone
		make -C clone install PREFIX="$PWD/prefix" DESTDIR=
		make -C clone dist PLATFORMS="$2"
		mv clone/dist .
		rm -rf clone`, "sh", checkout, "linux/" + runtime.GOARCH}
	// Under sudo, the checkout and the warm Go caches are the caller's.
	if caller := os.Getenv("SUDO_USER"); caller != "" {
		uid, err := strconv.Atoi(os.Getenv("SUDO_UID"))
		check(t, err)
		check(t, os.Chmod(filepath.Dir(work), 0o755))
		check(t, os.Chown(work, uid, -1))
		argv = append([]string{"sudo", "-H", "-u", caller, "env", "PATH=" + os.Getenv("PATH")}, argv...)
	}
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	cmd.Dir = work
	cmd.Env = append(os.Environ(), "MAKEFLAGS=")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("building from a clone: %v\n%s", err, output)
	}
	return filepath.Join(work, "prefix"), filepath.Join(work, "dist")
}

// unitCommand is a packaged unit's command line, held to the unit's capabilities.
// The rest of the unit's sandbox would take a running systemd.
func unitCommand(t *testing.T, root, unit, instance string) []string {
	t.Helper()
	settings := map[string]string{}
	for line := range strings.Lines(string(readFile(t, root, "usr/lib/systemd/system", unit))) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		settings[key] = value
	}
	capabilities := "-all"
	for name := range strings.FieldsSeq(settings["CapabilityBoundingSet"]) {
		capabilities += ",+" + strings.ToLower(strings.TrimPrefix(name, "CAP_"))
	}
	argv := []string{"setpriv", "--no-new-privs", "--inh-caps=-all", "--bounding-set=" + capabilities}
	for word := range strings.FieldsSeq(strings.ReplaceAll(settings["ExecStart"], "%i", instance)) {
		if filepath.IsAbs(word) {
			word = filepath.Join(root, word)
		}
		argv = append(argv, word)
	}
	return argv
}

func wantStatic(t *testing.T, path string) {
	t.Helper()
	binary, err := elf.Open(path)
	check(t, err)
	if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		t.Errorf("%s needs a dynamic loader", path)
	}
	check(t, binary.Close())
}

// wantMainJob takes a device that is denied the vault through a transfer, a rule change and revocation.
func wantMainJob(t *testing.T, d *device) {
	t.Helper()
	s := d.site
	d.wantPing(t, printerIP)
	d.dial(t, s.printer, printerIP).wantTransfer(t, 1<<20)
	d.probe(s.vault, vaultIP).wantBlocked(t)
	d.manage(t, "update", "--deny-to", "")
	d.probe(s.vault, vaultIP).wantEcho(t)
	transfer := d.dial(t, s.printer, printerIP).startStream(t)
	d.manage(t, "disable")
	transfer.wantStopped(t)
}
