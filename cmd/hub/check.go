package main

import (
	"context"

	"github.com/spf13/cobra"

	"smartvpn/hub"
)

func (a *app) checkCommand() *cobra.Command {
	var probe hub.Probe
	cmd := &cobra.Command{
		Use:   "check NAME TARGET",
		Short: "Say whether a client may reach a target, and why",
		Long: `Say whether a client may reach a target, and which rule decides. TARGET is an
address or a client's name, then optionally :PORT and /tcp or /udp. Without a
port it stands for a ping. The exit status is 0 if the traffic would pass.`,
		Example: `  hub check alice-laptop 10.0.5.7:443/tcp
  hub check alice-laptop 10.0.5.7 --from 203.0.113.9`,
		Args:              arguments("NAME", "TARGET"),
		ValidArgsFunction: a.completeNames(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			probe.Target = args[1]
			decision, err := manage(cmd.Context(), a, existingHub, func(ctx context.Context, m hub.Manager) (hub.Decision, error) {
				return m.Check(ctx, args[0], probe)
			})
			if err != nil {
				return err
			}
			verdict, answer := "Yes", error(nil)
			if !decision.Allowed {
				verdict, answer = "No", errAnsweredNo
			}
			if err := a.report(decision, func() { a.say("%s: %s", verdict, decision.Explanation) }); err != nil {
				return err
			}
			return answer
		},
	}
	cmd.Flags().StringVar(&probe.From, "from", "", "also judge the `IP` that the client connects from")
	return cmd
}
