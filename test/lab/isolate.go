//go:build linux

package lab

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
)

const isolatedVariable = "LAB_ISOLATED_TEST"

// Isolate runs the calling test again in a process of its own on a fresh host,
// so that all its goroutines are on that host. It returns true in that process,
// and false in the first one, once the verdict is in:
//
//	if !lab.Isolate(t) {
//		return
//	}
//
// The isolated test can make more hosts, and link them to [Self].
func Isolate(t *testing.T) bool {
	t.Helper()
	if os.Getenv(isolatedVariable) != "" {
		return true
	}
	binary, err := os.Executable()
	must(t, err)
	dir, err := os.Getwd()
	must(t, err)
	levels := strings.Split(t.Name(), "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	argv := []string{binary, "-test.v", "-test.run=" + strings.Join(levels, "/")}
	if deadline, ok := t.Deadline(); ok {
		// The inner process times out first, so that its stacks are the ones shown.
		argv = append(argv, "-test.timeout="+(time.Until(deadline)*9/10).String())
	}
	process := NewHost(t, "isolated").In(dir).WithEnv(isolatedVariable+"="+t.Name()).spawn(t, argv)
	<-process.exited

	switch text := process.Output(); {
	case process.cmd.ProcessState.Success() && strings.Contains(text, "--- SKIP: "+t.Name()+" "):
		t.Skip(text)
	case process.cmd.ProcessState.Success() && strings.Contains(text, "--- PASS: "+t.Name()+" "):
		t.Log(text)
	default:
		t.Errorf("in its own host (%v):\n%s", process.cmd.ProcessState, text)
	}
	return false
}

// Self returns the host that an isolated test is running on.
func Self(t testing.TB) *Host {
	t.Helper()
	if os.Getenv(isolatedVariable) == "" {
		t.Fatal("lab.Self is the real machine here: call lab.Isolate first")
	}
	return &Host{Name: "self", Dir: openTempDir(t), initPID: os.Getpid()}
}
