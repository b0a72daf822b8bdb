package hostnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

const scutil = "/usr/sbin/scutil"

// Resolver points the host's name look-ups into a tunnel. A child scutil holds
// the setting, and ends with its input, so not even kill -9 leaves it behind.
type Resolver struct {
	commands commands

	mu     sync.Mutex
	script string
	holder *exec.Cmd
	input  io.WriteCloser
}

// NewResolver starts with the host's DNS unchanged.
func NewResolver(tun *TUN) (*Resolver, error) { return &Resolver{commands: tun.commands}, nil }

// Set sends look-ups under domains, or all of them, to servers. With no servers it undoes that.
func (r *Resolver) Set(servers []netip.Addr, domains []string, all bool) error {
	if len(servers) == 0 {
		return r.Close()
	}
	script, err := r.commands.DNS(servers, domains, all || len(domains) == 0)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if script == r.script {
		return nil
	}
	if err := r.release(); err != nil {
		return err
	}
	if err := r.hold(script); err != nil {
		return errors.Join(fmt.Errorf("set DNS with scutil: %w", err), r.release())
	}
	r.script = script
	return nil
}

func (r *Resolver) hold(script string) error {
	holder := exec.CommandContext(context.Background(), scutil)
	holder.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C
	input, err := holder.StdinPipe()
	if err != nil {
		return err
	}
	if err := holder.Start(); err != nil {
		return err
	}
	r.holder, r.input = holder, input
	if _, err := io.WriteString(input, script); err != nil {
		return err
	}
	// scutil has no status for each line, so a second one looks for the result.
	ctx, cancel := context.WithTimeout(context.Background(), commandPatience)
	defer cancel()
	for ctx.Err() == nil {
		show := exec.CommandContext(ctx, scutil)
		show.Stdin = strings.NewReader("show " + r.commands.DNSKey() + "\n")
		if output, _ := show.Output(); bytes.Contains(output, []byte("ServerAddresses")) {
			return nil
		}
		time.Sleep(100 * time.Millisecond)
	}
	return errors.New("the entry did not appear; see 'scutil --dns'")
}

func (r *Resolver) release() error {
	if r.holder == nil {
		return nil
	}
	err := errors.Join(r.input.Close(), r.holder.Wait())
	r.holder, r.input, r.script = nil, nil, ""
	return err
}

// Close undoes Set.
func (r *Resolver) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.release()
}

// SystemResolvers lists the host's own DNS servers: those of its primary
// network, which macOS copies to resolv.conf.
func SystemResolvers() (servers []netip.AddrPort) {
	text, _ := os.ReadFile("/etc/resolv.conf")
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == "nameserver" {
			if address, err := netip.ParseAddr(words[1]); err == nil {
				servers = append(servers, netip.AddrPortFrom(address, 53))
			}
		}
	}
	return slices.Compact(servers)
}
