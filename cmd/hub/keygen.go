package main

import (
	"github.com/spf13/cobra"

	"smartvpn/crypto"
	"smartvpn/hub"
)

func (a *app) keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen",
		Short: "Print a new key pair",
		Long: `Print a new key pair as JSON, fit for the native client or for WireGuard. It
needs no hub and stores nothing: run it on the device that will keep the key.`,
		Example: `  hub keygen > key.json
  hub client create alice-laptop --public-key "$(jq -r .publicKey key.json)"`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error {
			key := crypto.NewPrivateKey()
			return writeJSON(a.stdout, hub.Keypair{PublicKey: key.Public().String(), PrivateKey: key.Reveal()})
		},
	}
}
