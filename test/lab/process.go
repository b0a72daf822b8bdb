//go:build linux

package lab

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

const raceReport = "WARNING: DATA RACE"

// Result is how a command ended.
type Result struct {
	// Code is the exit status, or -1 if a signal ended the command.
	Code           int
	Stdout, Stderr string
}

// Run runs a command that must succeed, and returns its standard output.
func (h *Host) Run(t testing.TB, argv ...string) string {
	t.Helper()
	result := h.Try(t, argv...)
	if result.Code != 0 {
		t.Fatalf("%s: exit status %d\n%s%s", h.label(argv), result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// Try runs a command that may fail. A hang or a data race still fails the test.
func (h *Host) Try(t testing.TB, argv ...string) Result {
	t.Helper()
	process := h.spawn(t, argv)
	defer process.checkRace(t)
	return process.Wait(t)
}

// Start starts a daemon, which is killed when t ends. Its output is logged if t
// has failed, and a data race in it fails t.
func (h *Host) Start(t testing.TB, argv ...string) *Process {
	t.Helper()
	process := h.spawn(t, argv)
	t.Cleanup(func() {
		process.Kill()
		process.checkRace(t)
		if t.Failed() {
			t.Logf("output of %s:\n%s", process.label, process.Output())
		}
	})
	return process
}

func (h *Host) label(argv []string) string {
	return fmt.Sprintf("`%s` on %s", strings.Join(argv, " "), h.Name)
}

func (h *Host) spawn(t testing.TB, argv []string) *Process {
	t.Helper()
	path, err := lookPath(argv[0])
	if err != nil {
		Need(t, argv[0])
	}
	cmd := exec.Command(path, argv[1:]...)
	cmd.Dir = h.Dir
	cmd.Env = h.environment()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if h.user != "" {
		cmd.SysProcAttr.Credential = credential(t, h.user)
	}
	p := &Process{label: h.label(argv), cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout = io.MultiWriter(&p.stdout, &p.both)
	cmd.Stderr = io.MultiWriter(&p.stderr, &p.both)
	// A daemon that the command leaves behind may hold its output open.
	cmd.WaitDelay = 5 * time.Second
	if err := h.Do(cmd.Start); err != nil {
		t.Fatalf("start %s: %v", p.label, err)
	}
	go func() {
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
		close(p.exited)
	}()
	return p
}

// environment is the test's own, less what would point a command at the real
// machine's hub, proxy or home.
func (h *Host) environment() []string {
	env := slices.DeleteFunc(os.Environ(), func(pair string) bool {
		name, _, _ := strings.Cut(strings.ToUpper(pair), "=")
		return name == "HUB_DATA_DIR" || strings.HasSuffix(name, "_PROXY") || strings.HasPrefix(name, "XDG_")
	})
	// A program built with -race otherwise sleeps for a second at exit.
	env = append(env, "PATH="+searchPath(), "GORACE=atexit_sleep_ms=0")
	if h.user != "" {
		env = append(env, "HOME="+h.Dir, "USER="+h.user)
	}
	return append(env, h.env...)
}

func credential(t testing.TB, name string) *syscall.Credential {
	t.Helper()
	account, err := user.Lookup(name)
	must(t, err)
	uid, err := strconv.ParseUint(account.Uid, 10, 32)
	must(t, err)
	gid, err := strconv.ParseUint(account.Gid, 10, 32)
	must(t, err)
	if policy, _ := os.ReadFile("/proc/self/setgroups"); string(policy) == "deny\n" {
		Unavailable(t, "this user namespace has no user %s; run `make test` with sudo", name)
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

// Process is a program started on a host.
type Process struct {
	label                string
	cmd                  *exec.Cmd
	exited               chan struct{}
	stdout, stderr, both output
}

// PID returns the process's id as the test sees it, for reading /proc.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output returns what the process has written so far, on both streams.
func (p *Process) Output() string { return p.both.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// WaitFor waits until the process has written text, and fails the test if it
// ends first.
func (p *Process) WaitFor(t testing.TB, text string) {
	t.Helper()
	Eventually(t, fmt.Sprintf("%q from %s", text, p.label), func() error {
		exited := p.Exited()
		if strings.Contains(p.Output(), text) {
			return nil
		}
		if exited {
			t.Fatalf("%s ended (%v) without writing %q", p.label, p.cmd.ProcessState, text)
		}
		return os.ErrDeadlineExceeded
	})
}

// Signal sends a signal to the process.
func (p *Process) Signal(t testing.TB, signal os.Signal) {
	t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil {
		t.Fatalf("signal %s: %v", p.label, err)
	}
}

// Wait waits for the process to end, and fails the test after [Patience].
func (p *Process) Wait(t testing.TB) Result {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.Kill()
		t.Fatalf("%s still ran after %v:\n%s", p.label, Patience, p.Output())
	}
	return Result{Code: p.cmd.ProcessState.ExitCode(), Stdout: p.stdout.String(), Stderr: p.stderr.String()}
}

// Stop sends SIGTERM, if the process still runs, and waits for it to end.
func (p *Process) Stop(t testing.TB) Result {
	t.Helper()
	_ = p.cmd.Process.Signal(syscall.SIGTERM)
	return p.Wait(t)
}

// Kill ends the process with SIGKILL, if it still runs, and waits for it.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

func (p *Process) checkRace(t testing.TB) {
	t.Helper()
	if text := p.stderr.String(); strings.Contains(text, raceReport) {
		t.Errorf("data race in %s:\n%s", p.label, text)
	}
}

// output is a buffer that can be read while a process writes to it.
type output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *output) Write(data []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(data)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}
