//go:build linux

package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// HubBinary returns the path of the hub command, built once per test process
// and with the race detector if the test has it. HUB_TEST_BINARY names a binary
// to use instead, such as an installed one.
func HubBinary(t testing.TB) string {
	t.Helper()
	if named := os.Getenv("HUB_TEST_BINARY"); named != "" {
		if !filepath.IsAbs(named) {
			t.Fatalf("HUB_TEST_BINARY=%s: give an absolute path", named)
		}
		return named
	}
	path, err := builtHub()
	must(t, err)
	return path
}

var builtHub = sync.OnceValues(func() (string, error) {
	dir, err := processTempDir()
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "hub")
	args := []string{"build", "-buildvcs=false", "-o", path}
	info, ok := debug.ReadBuildInfo()
	if ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if text, err := exec.Command("go", append(args, "smartvpn/cmd/hub")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the hub: %w\n%s", err, text)
	}
	return path, os.Chmod(path, 0o755)
})

// processTempDir makes a folder that is removed when this process ends, however
// it ends: a janitor waits on a pipe that only the process's exit closes.
func processTempDir() (string, error) {
	dir, err := os.MkdirTemp("", "lab-bin")
	if err != nil {
		return "", err
	}
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return "", err
	}
	lifeline := os.NewFile(uintptr(pipe[0]), "lifeline")
	defer lifeline.Close()
	janitor := exec.Command("/bin/sh", "-c", `cat; rm -rf "$0"`, dir)
	janitor.Stdin = lifeline
	janitor.SysProcAttr = &unix.SysProcAttr{Setsid: true}
	if err := janitor.Start(); err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}
