package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"smartvpn/hub"
	"smartvpn/hub/remote"
)

func (a *app) doctorCommand() *cobra.Command {
	var configFile string
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say what on this host would stop traffic, and the fix",
		Long: `Say what on this host would stop traffic, and the fix. A running hub examines
itself; otherwise the findings are about the hub that you would start. Nothing
is changed or sent. The exit status is 1 if a finding is an error.`,
		Example:           "  hub doctor\n  hub doctor --config hub.yaml --json",
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			diagnosis, err := a.diagnose(cmd.Context(), configFile)
			if err != nil {
				return err
			}
			if err := a.report(diagnosis, func() { a.printDiagnosis(diagnosis) }); err != nil || diagnosis.OK {
				return err
			}
			return errAnsweredNo
		},
	}
	cmd.Flags().StringVar(&configFile, "config", "", "the config `file` to judge, if no hub is running")
	return cmd
}

func (a *app) diagnose(ctx context.Context, configFile string) (diagnosis hub.Diagnosis, err error) {
	var config hub.Config
	if configFile != "" {
		if config, err = hub.LoadConfig(configFile); err != nil {
			return diagnosis, err
		}
	}
	diagnosis, err = manage(ctx, a, servingHub, func(ctx context.Context, m hub.Manager) (hub.Diagnosis, error) {
		return m.Doctor(ctx)
	})
	if !errors.Is(err, remote.ErrNotRunning) {
		if err == nil && configFile != "" {
			a.note("A hub is running, so its settings were judged and not those in %s.", configFile)
		}
		return diagnosis, err
	}
	if config.DataDir, err = a.dataDir(); err != nil {
		return diagnosis, err
	}
	diagnosis, err = hub.Diagnose(ctx, config)
	return diagnosis, withRemedy(err, config.DataDir)
}

func (a *app) printDiagnosis(diagnosis hub.Diagnosis) {
	if !diagnosis.Serving {
		a.say("No hub is running; this is about the one that hub serve would start.\n")
	}
	for _, finding := range diagnosis.Findings {
		a.say("%s [%s]: %s\n  Fix: %s", finding.Severity, finding.ID, finding.Problem, finding.Fix)
		for _, command := range finding.Commands {
			a.say("    %s", command)
		}
		a.say("")
	}
	if diagnosis.OK {
		a.say("Nothing was found that would stop traffic.")
	} else {
		a.say("Traffic will not pass until the errors are fixed.")
	}
}
