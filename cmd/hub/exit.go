package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// errAnsweredNo ends a command with status 1 after it has printed why.
var errAnsweredNo = errors.New("the answer is no")

// failure is an error from a command that was called correctly. Any other
// error is cobra's, and so about usage.
type failure struct{ error }

// run executes a command line and returns the exit status.
func (a *app) run(ctx context.Context, args []string) int {
	root := a.rootCommand()
	classifyErrors(root)
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil && a.stdout.err != nil {
		err = failure{a.stdout.err}
	}
	if err == nil {
		return 0
	}
	if failed, ok := errors.AsType[failure](err); ok {
		if !errors.Is(failed.error, errAnsweredNo) {
			a.note("hub: %v", err)
		}
		return exitFailure
	}
	a.note("hub: %s\nSee '%s --help'.", strings.TrimSpace(err.Error()), cmd.CommandPath())
	return exitUsage
}

// classifyErrors marks what commands return as failures, and makes a missing or
// unknown subcommand a usage error, where cobra would print help and succeed.
func classifyErrors(cmd *cobra.Command) {
	switch run := cmd.RunE; {
	case run != nil:
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if err := run(cmd, args); err != nil {
				return failure{err}
			}
			return nil
		}
	case cmd.Name() == "help":
		cmd.Args = knownTopic
	case cmd.HasParent() && cmd.HasSubCommands():
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, needSubcommand
		// The flags may be right for the subcommand that was mistyped.
		cmd.FParseErrWhitelist.UnknownFlags = true
	}
	for _, child := range cmd.Commands() {
		classifyErrors(child)
	}
}

func knownTopic(cmd *cobra.Command, args []string) error {
	if _, rest, err := cmd.Root().Find(args); err != nil || len(rest) > 0 {
		return fmt.Errorf("unknown command %q", strings.Join(args, " "))
	}
	return nil
}

func needSubcommand(cmd *cobra.Command, args []string) error {
	var names []string
	for _, child := range cmd.Commands() {
		names = append(names, child.Name())
	}
	if len(args) == 0 {
		return fmt.Errorf("missing command; choose from %s", strings.Join(names, ", "))
	}
	cmd.SuggestionsMinimumDistance = 2
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("unknown command %q; did you mean %s?", args[0], strings.Join(near, " or "))
	}
	return fmt.Errorf("unknown command %q; choose from %s", args[0], strings.Join(names, ", "))
}

// arguments requires exactly the named arguments.
func arguments(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("missing %s", strings.Join(names[len(args):], " and "))
		case len(args) == len(names):
			return nil
		}
		extra := args[len(names)]
		if extra == "true" || extra == "false" {
			return fmt.Errorf("unexpected argument %q; join it to its flag, as in --flag=%s", extra, extra)
		}
		return fmt.Errorf("unexpected argument %q", extra)
	}
}
