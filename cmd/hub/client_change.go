package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"smartvpn/hub"
	"smartvpn/registry"
)

func (a *app) updateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "update NAME",
		Short: "Change a client's rules or settings",
		Long: `Change only what the flags name. Lists repeat or take commas. A list flag
replaces that whole list, and "" clears it.`,
		Example: `  hub client update alice-laptop --deny-to 10.0.5.9,10.0.5.10
  hub client update alice-laptop --deny-to "" --rate default --expires never`,
		PreRunE: needOwnFlag,
	}
	var change registry.Change
	flags := newFlagSet(cmd)
	entryFlags(flags, &change)
	flags.text("name", "a new `name` for it", func(name string) { change.ClientID = registry.Set(name) })
	return a.onClient(cmd, func(ctx context.Context, name string) error {
		if err := flags.apply(); err != nil {
			return err
		}
		c, err := manage(ctx, a, existingHub, func(ctx context.Context, m hub.Manager) (hub.Client, error) {
			return m.UpdateClient(ctx, name, change)
		})
		if err != nil {
			return err
		}
		if slices.ContainsFunc([]string{"ip", "route", "allow-to", "psk"}, cmd.Flags().Changed) {
			defer a.note("A WireGuard config holds its own addresses, routes and keys. To renew them:\n  %s", a.command("client rotate "+shellQuote(c.ClientID)))
		}
		return a.report(c, func() {
			a.say("Updated %s.", c.ClientID)
			a.printEntry(c.Entry)
		})
	})
}

func needOwnFlag(cmd *cobra.Command, _ []string) error {
	given := false
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) { given = given || flag.Changed })
	if !given {
		return errors.New("nothing to change; give a flag such as --rate or --allow-to")
	}
	return nil
}

func (a *app) enableCommand() *cobra.Command {
	return a.onClient(&cobra.Command{
		Use:     "enable NAME",
		Short:   "Let a disabled client connect again",
		Example: "  hub client enable alice-laptop",
	}, func(ctx context.Context, name string) error {
		c, err := a.callOn(ctx, name, hub.Manager.EnableClient)
		if err != nil {
			return err
		}
		return a.report(c, func() { a.say("Enabled %s.", c.ClientID) })
	})
}

func (a *app) disableCommand() *cobra.Command {
	return a.onClient(&cobra.Command{
		Use:     "disable NAME",
		Short:   "Cut a client off at once, keeping its keys and rules",
		Example: "  hub client disable alice-laptop",
	}, func(ctx context.Context, name string) error {
		c, err := a.callOn(ctx, name, hub.Manager.DisableClient)
		if err != nil {
			return err
		}
		return a.report(c, func() { a.say("Disabled %s.", c.ClientID) })
	})
}

func (a *app) removeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "remove NAME",
		Aliases: []string{"rm", "delete"},
		Short:   "Cut a client off and delete it for good",
		Example: "  hub client remove alice-laptop\n  hub client remove alice-laptop --yes",
	}
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask, even on a terminal")
	return a.onClient(cmd, func(ctx context.Context, name string) error {
		c, err := a.callOn(ctx, name, hub.Manager.GetClient)
		if err != nil {
			return err
		}
		if !*yes && !a.confirm(fmt.Sprintf("Remove %s (%s) for good?", c.ClientID, c.AssignedIP)) {
			return errors.New("nothing was removed")
		}
		_, err = manage(ctx, a, existingHub, func(ctx context.Context, m hub.Manager) (struct{}, error) {
			return struct{}{}, m.RemoveClient(ctx, name)
		})
		if err != nil {
			return err
		}
		return a.report(map[string]string{"removed": c.ClientID}, func() { a.say("Removed %s.", c.ClientID) })
	})
}

// confirm asks a person who can both see the question and answer. Scripts are taken at their word.
func (a *app) confirm(question string) bool {
	if terminalColumns(a.stdin) == 0 || terminalColumns(a.stderr) == 0 {
		return true
	}
	fmt.Fprintf(a.stderr, "%s [y/N] ", question)
	answer, _ := bufio.NewReader(a.stdin).ReadString('\n')
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes"
}
