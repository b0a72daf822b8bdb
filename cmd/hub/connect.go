package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"smartvpn/client"
)

func (a *app) connectCommand() *cobra.Command {
	var options client.Options
	cmd := &cobra.Command{
		Use:   "connect FILE",
		Short: "Connect this machine to a hub",
		Long: `Connect until interrupted, then leave the machine as it was. FILE is a SmartVPN
config, a whole bundle or a WireGuard .conf. It needs root or CAP_NET_ADMIN.`,
		Example: `  sudo hub connect alice-laptop.json
  sudo hub connect alice-laptop.json --transport websocket
  sudo hub connect alice-laptop.conf`,
		Args: arguments("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := client.LoadConfig(args[0])
			switch {
			case errors.Is(err, fs.ErrNotExist):
				return fmt.Errorf("%w; name a file that 'hub client create' wrote", err)
			case errors.Is(err, fs.ErrPermission):
				return fmt.Errorf("%w; run this with sudo", err)
			case err != nil:
				return err
			}
			return a.connect(cmd.Context(), config, options)
		},
	}
	cmd.Flags().StringVar(&options.Transport, "transport", "", "`mode`: auto (QUIC, else WebSocket), quic,\nwebsocket or wireguard (default: as the file says)")
	offer(cmd, "transport", "auto", "quic", "websocket", "wireguard")
	return cmd
}

func (a *app) connect(ctx context.Context, config client.Config, options client.Options) error {
	ctx, stop := untilInterrupted(ctx)
	defer stop()
	defer spaceOutCollections()()
	options.OnChange = a.printConnection
	tunnel, err := client.Start(config, options)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		return tunnel.Close()
	case <-tunnel.Done():
		return tunnel.Wait()
	}
}

// printConnection prints one line for each change of state.
func (a *app) printConnection(status client.Status) {
	switch {
	case a.json:
		line := struct {
			client.Status
			Error string `json:"error,omitempty"`
		}{Status: status}
		if status.Err != nil {
			line.Error = status.Err.Error()
		}
		_ = json.NewEncoder(a.stdout).Encode(line)
	case status.State != client.Stopped: // Why it stopped is the command's error.
		a.say("%s", status)
	}
}
