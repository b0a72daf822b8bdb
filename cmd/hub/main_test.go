package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"smartvpn/hub"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"hub": main}) }

// The scripts work on a store. Serving and connecting are tested in namespaces, under test/.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("HUB_DATA_DIR", filepath.Join(env.WorkDir, "data"))
			env.Setenv("NEWLINE", "\n")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"fails":   fails(exitFailure, 1),
			"misused": fails(exitUsage, 0),
			"json":    stdoutIsJSON,
			"private": isPrivate,
			"capture": capture,
			"subnet":  setSubnet,
		},
	})
}

// fails makes "COMMAND PATTERN ARGS...": hub ARGS must end with the status, and
// print only an error that matches, of that many lines unless 0.
func fails(status, lines int) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, _ bool, args []string) {
		exit, ok := errors.AsType[*exec.ExitError](ts.Exec("hub", args[1:]...))
		stdout, stderr := ts.ReadFile("stdout"), ts.ReadFile("stderr")
		switch {
		case !ok || exit.ExitCode() != status:
			ts.Fatalf("ended with %v, want status %d", exit, status)
		case stdout != "" || !regexp.MustCompile(args[0]).MatchString(stderr):
			ts.Fatalf("want only an error that matches %q", args[0])
		case lines > 0 && strings.Count(stderr, "\n") != lines:
			ts.Fatalf("want %d line of error", lines)
		}
	}
}

func stdoutIsJSON(ts *testscript.TestScript, _ bool, _ []string) {
	if !json.Valid([]byte(ts.ReadFile("stdout"))) {
		ts.Fatalf("standard output is not one JSON value")
	}
}

func isPrivate(ts *testscript.TestScript, _ bool, files []string) {
	for _, file := range files {
		info, err := os.Stat(ts.MkAbs(file))
		ts.Check(err)
		if info.Mode().Perm() != 0o600 {
			ts.Fatalf("%s has mode %v", file, info.Mode())
		}
	}
}

// capture is "capture VARIABLE FIELD": it keeps a JSON string from standard output.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(strconv.Quote(args[1]) + `: "([^"]+)"`).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no field %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

// setSubnet does to the store what "hub serve --subnet" would.
func setSubnet(ts *testscript.TestScript, _ bool, args []string) {
	h, err := hub.Open(context.Background(), hub.Config{DataDir: ts.Getenv("HUB_DATA_DIR"), Subnet: args[0]})
	ts.Check(err)
	ts.Check(h.Close())
}

func newTestApp() (a *app, stdout, stderr *bytes.Buffer) {
	stdout, stderr = new(bytes.Buffer), new(bytes.Buffer)
	return &app{stdin: strings.NewReader(""), stdout: &errorWriter{Writer: stdout}, stderr: stderr}, stdout, stderr
}

func TestHelpHasExamplesAndFitsATerminal(t *testing.T) {
	a, stdout, _ := newTestApp()
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Name() == "completion" || cmd.Name() == "help" {
			return
		}
		stdout.Reset()
		if err := cmd.Help(); err != nil || !strings.Contains(stdout.String(), "Examples:") {
			t.Errorf("%s: no example (%v)", cmd.CommandPath(), err)
		}
		for line := range strings.SplitSeq(stdout.String(), "\n") {
			if displayWidth(line) > defaultColumns {
				t.Errorf("%s: too wide: %s", cmd.CommandPath(), line)
			}
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(a.rootCommand())
}
