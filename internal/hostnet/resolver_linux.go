package hostnet

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
)

const (
	dnsPort        = 53
	commandTimeout = 20 * time.Second
	// guardInterval is how long another program's resolv.conf stands.
	guardInterval = time.Second
)

// Resolver points the host's DNS at a tunnel's servers. It asks systemd-resolved
// and resolvconf where they are in charge, and edits resolv.conf for whatever
// they leave undone.
type Resolver struct {
	tun       *TUN
	namespace *os.File
	stop      chan struct{}
	guarding  sync.WaitGroup

	mu     sync.Mutex
	closed bool
	// applied is the last claim that Set made in full.
	applied claim
	// viaResolved and viaResolvconf say who must be told to forget the claim.
	viaResolved, viaResolvconf bool
	// inFile is the claim that resolv.conf must hold.
	inFile claim
}

// NewResolver changes nothing yet, but undoes what killed clients left behind.
// Call it after NewTunnelRoutes, by which other clients see that this one runs.
func NewResolver(tun *TUN) (*Resolver, error) {
	namespace, err := openNamespace()
	if err != nil {
		return nil, err
	}
	r := &Resolver{tun: tun, namespace: namespace, stop: make(chan struct{})}
	if err := withLock(namespace, r.sweep); err != nil {
		return nil, errors.Join(fmt.Errorf("undo the DNS settings of a killed client: %w", err), namespace.Close())
	}
	r.guarding.Go(r.guard)
	return r, nil
}

// Set replaces the tunnel's DNS settings; no servers leave the host's alone.
// With all, no other server gets a query. Otherwise the servers are asked for
// the domains only, or, on a host without split DNS, ahead of the host's own.
func (r *Resolver) Set(servers []netip.Addr, domains []string, all bool) error {
	want, err := newClaim(r.tun.Name(), servers, domains, all)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errors.New("the tunnel's resolver is closed")
	}
	if want.empty() {
		return r.withdraw()
	}
	if want.String() == r.applied.String() {
		return nil
	}
	r.applied = claim{}
	if err := withLock(r.namespace, func() error { return r.apply(want) }); err != nil {
		return err
	}
	r.applied = want
	return nil
}

// Close restores the host's DNS. Call it before closing the routes and the TUN.
func (r *Resolver) Close() error {
	r.mu.Lock()
	if r.closed {
		r.mu.Unlock()
		return nil
	}
	r.closed = true
	close(r.stop)
	err := r.withdraw()
	r.mu.Unlock()
	r.guarding.Wait()
	return errors.Join(err, r.namespace.Close())
}

func (r *Resolver) apply(want claim) error {
	conf, err := readResolvConf()
	if err != nil {
		return err
	}
	// Even if resolv.conf names other servers, nss-resolve asks systemd-resolved.
	var managerErr error
	if resolvedRuns() {
		r.viaResolved = true
		if managerErr = setResolved(want); managerErr == nil && conf.usesResolvedStub() {
			return r.keepInFile(claim{})
		}
	}
	if conf.byResolvconf() {
		r.viaResolvconf = true
		if err := addResolvconfRecord(want); err != nil {
			managerErr = errors.Join(managerErr, err)
		} else if conf, err = readResolvConf(); err == nil && want.metBy(nameservers(conf.original)) {
			return r.keepInFile(claim{})
		}
	}
	if err := r.keepInFile(want); err != nil {
		return errors.Join(managerErr, err)
	}
	return nil
}

func (r *Resolver) withdraw() error {
	r.applied = claim{}
	if r.inFile.empty() && !r.viaResolved && !r.viaResolvconf {
		return nil
	}
	return withLock(r.namespace, func() error {
		// The file is first, since the managers write it anew.
		err := r.keepInFile(claim{})
		if r.viaResolvconf {
			err = errors.Join(err, removeResolvconfRecord(r.tun.Name()))
		}
		if r.viaResolved {
			revertResolved(r.tun.Name())
		}
		r.viaResolved, r.viaResolvconf = false, false
		return err
	})
}

// sweep needs nothing of systemd-resolved, whose settings go with the device.
func (r *Resolver) sweep() error {
	others, err := r.otherClients()
	if err != nil {
		return err
	}
	err = r.keepInFile(claim{})
	for _, record := range resolvconfRecords() {
		if device, ours := record.device(); ours && !slices.Contains(others, device) {
			err = errors.Join(err, removeResolvconfRecord(device))
		}
	}
	return err
}

// keepInFile makes resolv.conf hold this claim, if it is not empty, and those of
// the other running clients.
func (r *Resolver) keepInFile(own claim) error {
	r.inFile = own
	others, err := r.otherClients()
	if err != nil {
		return err
	}
	conf, err := readResolvConf()
	if err != nil {
		return err
	}
	conf.claims = slices.DeleteFunc(conf.claims, func(c claim) bool { return !slices.Contains(others, c.device) })
	if !own.empty() {
		conf.claims = append(conf.claims, own)
	}
	return conf.save()
}

// guard puts the claim back after a DHCP client or the like has rewritten the file.
func (r *Resolver) guard() {
	ticker := time.NewTicker(guardInterval)
	defer ticker.Stop()
	for {
		select {
		case <-r.stop:
			return
		case <-ticker.C:
		}
		r.mu.Lock()
		if want := r.applied; !want.empty() && !r.holds(want) {
			// A failure is tried again at the next tick.
			_ = withLock(r.namespace, func() error { return r.keepInFile(want) })
		}
		r.mu.Unlock()
	}
}

// holds reports whether resolv.conf is still as apply left it, or as good.
func (r *Resolver) holds(want claim) bool {
	conf, err := readResolvConf()
	switch {
	case err != nil:
		return true // nothing can be mended
	case !r.inFile.empty():
		return conf.text == conf.render() && slices.ContainsFunc(conf.claims, func(c claim) bool { return c.device == want.device })
	}
	return r.viaResolved && conf.usesResolvedStub() || want.metBy(nameservers(conf.text))
}

func (r *Resolver) otherClients() ([]string, error) {
	links, err := r.tun.Links()
	return slices.DeleteFunc(clientDevices(links), func(name string) bool { return name == r.tun.Name() }), err
}

func clientDevices(links []netlink.Link) (names []string) {
	for _, link := range links {
		if link.Attrs().Group == clientGroup {
			names = append(names, link.Attrs().Name)
		}
	}
	return names
}

// SystemResolvers returns the DNS servers that the host has without any client's
// change. In place of systemd-resolved's stub it gives the servers behind it.
func SystemResolvers() []netip.AddrPort {
	conf, _ := readResolvConf() // an unreadable file names no server
	addrs := nameservers(conf.original)
	if conf.byResolvconf() {
		addrs = withoutOurRecords(addrs)
	}
	if conf.usesResolvedStub() || conf.byResolved() {
		if upstream := resolvedUpstream(); len(upstream) > 0 {
			return upstream
		}
	}
	if len(addrs) == 0 {
		addrs = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})} // as the C library does
	}
	return onDNSPort(addrs)
}

func onDNSPort(addrs []netip.Addr) (servers []netip.AddrPort) {
	for _, addr := range distinct(addrs) {
		servers = append(servers, netip.AddrPortFrom(addr, dnsPort))
	}
	return servers
}

func distinct[T comparable](items []T) (kept []T) {
	for _, item := range items {
		if !slices.Contains(kept, item) {
			kept = append(kept, item)
		}
	}
	return kept
}

// findTool also looks where an ordinary user's PATH does not.
func findTool(name string) (path string, err error) {
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err = exec.LookPath(candidate); err == nil {
			break
		}
	}
	return path, err
}

func runTool(input, name string, args ...string) (string, error) {
	path, err := findTool(name)
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	var complaint strings.Builder
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = append(os.Environ(), "LC_ALL=C", "SYSTEMD_COLORS=0")
	cmd.Stdin, cmd.Stderr, cmd.WaitDelay = strings.NewReader(input), &complaint, time.Second
	output, err := cmd.Output()
	// A hook may restart a daemon that keeps the pipes open.
	if ignore(err, exec.ErrWaitDelay) != nil {
		return "", fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, strings.TrimSpace(complaint.String()))
	}
	return string(output), nil
}
