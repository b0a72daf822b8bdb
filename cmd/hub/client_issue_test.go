//go:build unix

package main

import (
	"encoding/json"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"smartvpn/hub"
	"smartvpn/registry"
)

// slowHub stands on a new data folder's socket. It calls committed before it answers a change.
func slowHub(t *testing.T, committed func()) (dir string) {
	t.Helper()
	dir, err := os.MkdirTemp("", "hub") //nolint:usetesting // A test's own folder may be too long for a socket.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	listener, err := net.Listen("unix", filepath.Join(dir, "hub.sock"))
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			_, _ = w.Write([]byte(`{"clientId": "ann"}`))
			return
		}
		committed()
		_ = json.NewEncoder(w).Encode(hub.Bundle{Entry: registry.Entry{ClientID: "ann"}, WireGuardConfig: "the only copy"})
	})}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return dir
}

func TestInterruptAfterTheCommitLosesNoKeys(t *testing.T) {
	for _, verb := range []string{"create", "rotate"} {
		t.Run(verb, func(t *testing.T) {
			started := make(chan *os.Process, 1)
			dir := slowHub(t, func() {
				_ = (<-started).Signal(os.Interrupt)
				time.Sleep(200 * time.Millisecond) // Time for the command to give up, if it would.
			})
			cmd := exec.CommandContext(t.Context(), "hub", "client", verb, "ann", "--data-dir", dir, "--out", dir)
			var stderr strings.Builder
			cmd.Stderr = &stderr
			if err := cmd.Start(); err != nil {
				t.Fatal(err)
			}
			started <- cmd.Process
			err := cmd.Wait()
			if saved, _ := os.ReadFile(filepath.Join(dir, "ann.conf")); err != nil || string(saved) != "the only copy" {
				t.Errorf("ended with %v and saved %q: %s", err, saved, &stderr)
			}
		})
	}
}

func TestClosedPipeSaysHowToGetKeys(t *testing.T) {
	dir := t.TempDir()
	for _, verb := range []string{"create", "rotate"} {
		reader, writer, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		_ = reader.Close()
		cmd := exec.CommandContext(t.Context(), "hub", "client", verb, "ann", "--json", "--data-dir", dir)
		var stderr strings.Builder
		cmd.Stdout, cmd.Stderr = writer, &stderr
		err = cmd.Run()
		_ = writer.Close()
		if cmd.ProcessState.ExitCode() != exitFailure || !strings.Contains(stderr.String(), "make others with 'hub client rotate'") {
			t.Errorf("%s ended with %v: %s", verb, err, &stderr)
		}
	}
}
