package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"smartvpn/client"
	"smartvpn/internal/hostnet"
)

func (a *app) connectCommand() *cobra.Command {
	var (
		options client.Options
		out     string
	)
	cmd := &cobra.Command{
		Use:   "connect FILE",
		Short: "Connect this machine to a hub",
		Long: `Connect until interrupted, then leave the machine as it was. FILE is a SmartVPN
config, a whole bundle or a WireGuard .conf. It needs root or CAP_NET_ADMIN.

FILE may also be an invitation's URL. The keys are then made here and the config
is saved in --out, where the same command finds it again.

With --socks or --forward it needs no privilege and changes nothing on this
machine: only what is sent to those local ports uses the tunnel.`,
		Example: `  sudo hub connect alice-laptop.json
  sudo hub connect alice-laptop.json --transport websocket
  sudo hub connect alice-laptop.conf
  sudo hub connect 'https://vpn.example.com:8443/invite/...'
  hub connect alice-laptop.json --socks 1080
  hub connect alice-laptop.json --forward 5432:10.0.5.7:5432`,
		Args: arguments("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("socks") && options.SOCKS == "" {
				return errors.New("--socks is empty; give it a port, such as 1080")
			}
			if strings.Contains(args[0], "://") {
				config, err := a.acceptInvitation(cmd.Context(), args[0], out)
				if err != nil {
					return err
				}
				return a.connect(cmd.Context(), config, options)
			} else if cmd.Flags().Changed("out") {
				return errors.New("--out is where an invitation's config is saved; leave it out when connecting with a file")
			}
			config, err := client.LoadConfig(args[0])
			switch {
			case errors.Is(err, fs.ErrNotExist):
				return fmt.Errorf("%w; name a file that 'hub client create' wrote", err)
			case errors.Is(err, fs.ErrPermission):
				return fmt.Errorf("%w; run this with sudo, or as the file's owner", err)
			case err != nil:
				return err
			}
			return a.connect(cmd.Context(), config, options)
		},
	}
	cmd.Flags().StringVar(&options.Transport, "transport", "", "`mode`: auto (QUIC, else WebSocket), quic,\nwebsocket or wireguard (default: as the file says)")
	cmd.Flags().StringVar(&options.SOCKS, "socks", "", "serve SOCKS5 on `[ADDR:]PORT`, without root")
	cmd.Flags().StringArrayVar(&options.Forwards, "forward", nil, "lead a local port into the tunnel, without root;\n`spec` is [ADDR:]LOCALPORT:HOST:PORT (repeatable)")
	cmd.Flags().StringVar(&out, "out", ".", "`folder` for an invitation's config")
	_ = cmd.MarkFlagDirname("out")
	offer(cmd, "transport", "auto", "quic", "websocket", "wireguard")
	return cmd
}

func (a *app) connect(ctx context.Context, config client.Config, options client.Options) error {
	ctx, stop := untilInterrupted(ctx)
	defer stop()
	defer spaceOutCollections()()
	var printing sync.Mutex // The ports are printed before any state.
	options.OnChange = func(status client.Status) {
		printing.Lock()
		defer printing.Unlock()
		a.printConnection(status)
	}
	printing.Lock()
	tunnel, err := client.Start(config, options)
	if err == nil {
		a.printLocalPorts(tunnel.LocalPorts())
	}
	printing.Unlock()
	if _, noTUN := errors.AsType[*hostnet.UnavailableError](err); noTUN || errors.Is(err, hostnet.ErrUnsupported) {
		return fmt.Errorf("%w; or connect without root, with --socks 1080 or --forward LOCALPORT:HOST:PORT", err)
	} else if err != nil {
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

func (a *app) printLocalPorts(ports []client.LocalPort) {
	for _, port := range ports {
		if port.Target == "" {
			a.note("SOCKS5 proxy on %s", port.Addr)
		} else {
			a.note("forwarding %s to %s", port.Addr, port.Target)
		}
		if !port.Addr.Addr().IsLoopback() {
			a.warn([]string{fmt.Sprintf("%s is not loopback and has no password: whoever reaches it uses the VPN as this client", port.Addr)})
		}
	}
}
