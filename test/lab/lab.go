//go:build linux

// Package lab runs tests on real packets. Call [NewHost] for each machine, wire
// the hosts with [Link] or a [Network], and start programs on them with
// [Host.Run] and [Host.Start]; [HubBinary] builds the product. A test whose own
// goroutines open sockets calls [Isolate] instead.
//
// A host is a set of anonymous network, mount and PID namespaces. It has no
// route out, and its writes to /etc, /run and /var/lib stay its own. When its
// test ends, or the test process dies, the kernel ends all that runs on it.
package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Patience bounds every wait. It is generous because it is only ever used up by
// a failing test, and passing ones must hold on a loaded machine.
const Patience = 60 * time.Second

// Eventually polls check until it returns nil, and fails the test with its last
// error after [Patience].
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s: %v", Patience, what, err)
		}
		time.Sleep(pause)
	}
}

// Need checks that the named programs are installed. If one is not, the test
// fails under CI=true and is skipped otherwise.
func Need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := lookPath(program); err != nil {
			Unavailable(t, "%s is not installed; `make test` installs it on Debian and Ubuntu", program)
		}
	}
}

// Unavailable reports that this machine cannot run the test: a failure under
// CI=true and a skip otherwise. The message should name the remedy.
func Unavailable(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// searchPath adds the folders that an ordinary user's PATH leaves out.
func searchPath() string {
	return os.Getenv("PATH") + ":/usr/sbin:/sbin"
}

func lookPath(program string) (string, error) {
	if filepath.Base(program) != program {
		return program, nil
	}
	for _, dir := range filepath.SplitList(searchPath()) {
		if !filepath.IsAbs(dir) {
			continue
		}
		if path, err := exec.LookPath(filepath.Join(dir, program)); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s: %w", program, exec.ErrNotFound)
}
