package main

import (
	"context"

	"github.com/spf13/cobra"

	"smartvpn/hub"
	"smartvpn/registry"
)

func (a *app) vaultCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "vault",
		Short:   "Manage the hub's sealed secrets",
		Example: "  hub vault rotate",
	}
	cmd.AddCommand(a.vaultRotateCommand())
	return cmd
}

func (a *app) vaultRotateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "rotate",
		Short: "Seal every secret under a new master key",
		Long: `Seal every secret under a new master key, serving or not.

A key file gains the new version and then loses the old one. To use keys in the
environment, first set the next version (such as KEK_V2) beside the present key,
and restart the hub if it is serving.`,
		Example:           "  hub vault rotate",
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			done, err := manage(cmd.Context(), a, existingHub, func(ctx context.Context, m hub.Manager) (registry.Rotation, error) {
				return m.RotateMasterKey(ctx)
			})
			if err != nil {
				return err
			}
			a.warn(done.Warnings)
			return a.report(done, func() { a.printRotation(done) })
		},
	}
}

func (a *app) printRotation(done registry.Rotation) {
	a.say("All secrets (%d) are now sealed with %v.", done.Secrets, done.To)
	for _, key := range done.Dropped {
		a.say("Erased %v.", key)
	}
	for _, key := range done.Unused {
		a.say("You may now remove %v.", key)
	}
	if done.From.Version == done.To.Version {
		return
	}
	if done.From.Source == registry.KeyInFolder {
		a.say("Earlier backups made with --without-key still need your copy of KEK_V%d.", done.From.Version)
	} else {
		a.say("Earlier backups still need your copy of KEK_V%d.", done.From.Version)
	}
	a.say("Make a new backup now, and keep a copy of the new key.")
}
