package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"smartvpn/hub"
	"smartvpn/hub/remote"
	"smartvpn/internal/units"
)

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "status",
		Short:             "Describe the running hub; exit 1 if there is none",
		Example:           "  hub status\n  hub status --json",
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := manage(cmd.Context(), a, servingHub, func(ctx context.Context, m hub.Manager) (hub.Status, error) {
				return m.Status(ctx)
			})
			if a.json && errors.Is(err, remote.ErrNotRunning) {
				_ = writeJSON(a.stdout, map[string]bool{"serving": false})
			}
			if err != nil {
				return err
			}
			a.warn(status.Warnings)
			return a.report(status, func() {
				a.say("The hub is serving, since %s (%s).", localTime(status.StartedAt), units.FormatDuration(time.Since(status.StartedAt)))
				a.printStatus(status)
			})
		},
	}
}

func (a *app) printStatus(status hub.Status) {
	a.field("Endpoint", status.Endpoint)
	label := "Listening"
	for _, listener := range status.Listeners {
		a.field(label, fmt.Sprintf("%-10s  %-4s  %s", listener.Service, listener.Network, listener.Addr))
		label = ""
	}
	a.field("VPN addresses", texts(status.Addresses)...)
	nat := "NAT off"
	if status.NAT {
		nat = "NAT on"
	}
	a.field("Gateway", status.Gateway, nat)
	a.field("Clients", fmt.Sprintf("%d registered, %d online", status.Clients, status.Online))
}
