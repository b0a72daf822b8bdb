package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"smartvpn/hub"
	"smartvpn/hub/remote"
	"smartvpn/internal/textfile"
	"smartvpn/registry"
)

// importPatience allows for the largest file on a slow machine.
const importPatience = 5 * time.Minute

func (a *app) importCommands() []*cobra.Command {
	var request hub.ImportRequest
	var device string
	cmd := &cobra.Command{
		Use:   "import {FILE | --device NAME}",
		Short: "Take over from a WireGuard server, keeping its clients' configs",
		Long: `Take over from a WireGuard server, so that its clients' configs work unedited.

FILE is the server's wg0.conf (plain, wg-easy, PiVPN, angristan, Nyr or
wg-portal) or wg-easy's wg0.json; - is standard input. A hub without clients
adopts the key, port, subnets and MTU. All peers are added or none, and a repeat
adds only new ones. Hooks are listed, never run.`,
		Example: "  hub import /etc/wireguard/wg0.conf --endpoint vpn.example.com\n  hub import --device wg0 --dry-run",
		Args: func(cmd *cobra.Command, args []string) error {
			if device == "" {
				return arguments("FILE or --device")(cmd, args)
			} else if len(args) > 0 {
				return errors.New("give FILE or --device, not both")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if device != "" {
				request.File, err = deviceConfig(device)
			} else {
				request.File, err = a.readImport(args[0])
			}
			if err != nil {
				return err
			}
			report, err := a.runImport(cmd.Context(), request)
			if err != nil {
				return err
			}
			defer a.warn(report.Warnings)
			return a.report(report, func() { a.printImport(report) })
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&device, "device", "", "read the running WireGuard interface of this `name`")
	flags.BoolVar(&request.DryRun, "dry-run", false, "report, and change nothing")
	flags.StringVar(&request.Endpoint, "endpoint", "", "the `host` name or address that clients call")
	flags.IntVar(&request.Port, "wg-port", 0, "the UDP `port` (default: the file's, else 51820)")
	flags.IntVar(&request.MTU, "mtu", 0, "the MTU in `bytes` (default: the file's, else 1420)")
	return []*cobra.Command{cmd}
}

// readImport reads one byte past the limit, for the hub to refuse.
func (a *app) readImport(path string) ([]byte, error) {
	source := a.stdin
	if path != "-" {
		file, err := os.Open(path)
		if errors.Is(err, os.ErrPermission) {
			return nil, fmt.Errorf("%w; run this with sudo", err)
		} else if err != nil {
			return nil, err
		}
		defer file.Close()
		source = file
	}
	return io.ReadAll(io.LimitReader(source, textfile.MaxSize+1))
}

// runImport does not go through manage, which would set up a hub before the file is judged.
func (a *app) runImport(ctx context.Context, request hub.ImportRequest) (hub.ImportReport, error) {
	ctx = registry.WithActor(ctx, registry.Actor{Name: userName(), From: "store"})
	ctx, cancel := context.WithTimeout(ctx, importPatience)
	defer cancel()
	if url := a.hubURL(); url != "" {
		elsewhere, err := hubAt(url)
		if err != nil {
			return hub.ImportReport{}, err
		}
		return elsewhere.Import(ctx, request)
	}
	dir, err := a.dataDir()
	if err != nil {
		return hub.ImportReport{}, err
	}
	running, err := remote.Dial(ctx, dir)
	if errors.Is(err, remote.ErrNotRunning) {
		report, err := hub.Import(ctx, dir, request)
		return report, withRemedy(err, dir)
	} else if err != nil {
		return hub.ImportReport{}, withRemedy(err, dir)
	}
	defer running.Close()
	return running.Import(ctx, request)
}

func (a *app) printImport(report hub.ImportReport) {
	verb := "Imported"
	if report.DryRun {
		verb = "Would import"
	}
	a.say("%s %d of %d peers (%s).", verb, len(report.Clients), len(report.Clients)+report.Skipped, report.Kind)
	if report.Skipped > 0 {
		a.say("The others are known from before, and stay as they are now.")
	}
	origin := map[string]string{"request": "as given", "file": "from the file", "hub": "the hub's", "guess": "a guess; set it with hub serve --endpoint"}
	a.field("Endpoint", fmt.Sprintf("%s (%s)", report.Endpoint, origin[report.EndpointFrom]))
	a.field("Port", strconv.Itoa(report.Port))
	a.field("Public key", report.WGPublicKey.String())
	a.field("Subnet", report.Subnet.String())
	if report.Subnet6.IsValid() {
		a.field("IPv6 subnet", report.Subnet6.String())
	}
	a.field("MTU", strconv.Itoa(report.MTU))
	if len(report.Clients) > 0 {
		rows := [][]string{{"NAME", "ADDRESS", "NOTES"}}
		for _, client := range report.Clients {
			rows = append(rows, []string{client.ClientID, client.AssignedIP.String(), importNotes(client)})
		}
		a.say("")
		writeTable(a.stdout, rows, 0)
	}
	if len(report.Hooks) > 0 {
		a.say("\nThese hooks are not run. The hub sets up forwarding and NAT by itself.")
		for _, hook := range report.Hooks {
			a.say("  line %d: %s = %q", hook.Line, hook.When, hook.Command)
		}
	}
	if report.DryRun {
		a.say("\nThis was a dry run: nothing has changed.")
	} else if report.Adopted {
		a.say("\nNext, stop the old server and run: %s", a.command("serve"))
	}
}

func importNotes(client hub.ImportedClient) string {
	notes := texts(client.Subnets)
	if !client.Enabled {
		notes = append(notes, "disabled")
	}
	if !client.ExpiresAt.IsZero() {
		notes = append(notes, "until "+localTime(client.ExpiresAt))
	}
	if client.RenamedFrom != "" {
		notes = append(notes, fmt.Sprintf("was %q", client.RenamedFrom))
	}
	return strings.Join(notes, ", ")
}
