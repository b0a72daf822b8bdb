package gateway

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smartvpn/internal/hostnet"
)

const (
	tablePrefix = "smartvpn_hub_"
	// DeviceGroup is the device group of every running hub's TUN.
	DeviceGroup   = 0x687562
	repairEvery   = time.Second
	settingsTable = "smartvpn_saved_hub"
)

// host holds the changes that make the kernel forward for one gateway.
type host struct {
	cfg      Config
	tun      *hostnet.TUN
	settings *hostnet.Settings
	table    *nftables.Table
	closures []closure

	stop      chan struct{}
	repairing sync.WaitGroup
}

// closure says that the host did not route a family before, except from some devices.
type closure struct {
	family  byte
	routing []string
}

func openHost(cfg Config, tun *hostnet.TUN) (*host, error) {
	dir, err := filepath.Abs(cfg.StateDir)
	if err != nil {
		return nil, err
	}
	settings, err := hostnet.OpenSettings(settingsTable)
	if err != nil {
		return nil, err
	}
	id := sha256.Sum256([]byte(dir))
	// The index keeps apart hubs in containers that share a network and a path.
	name := fmt.Sprintf("%s%x_%d", tablePrefix, id[:4], tun.Index())
	h := &host{
		cfg: cfg, tun: tun, settings: settings, stop: make(chan struct{}),
		table: &nftables.Table{Name: name, Family: nftables.TableFamilyINet},
	}
	if err := settings.Locked(h.open); err != nil {
		return nil, errors.Join(err, h.close(false))
	}
	h.repairing.Go(h.repair)
	return h, nil
}

// open records, then closes the firewall, and only then turns forwarding on,
// so that the host is safe wherever the process dies.
func (h *host) open() error {
	if err := h.tun.SetGroup(DeviceGroup); err != nil {
		return err
	}
	links, err := h.tun.Links()
	if err != nil {
		return err
	}
	var plan forwardingPlan
	for _, f := range families() {
		used := slices.ContainsFunc(h.cfg.Addresses, func(p netip.Prefix) bool { return familyOf(p.Addr()) == f.number })
		if f.number == unix.NFPROTO_IPV6 && !h.tun.HasIPv6() {
			used = false
		}
		plan.add(h.settings, f, links, used)
	}
	h.closures = plan.closures
	if err := h.settings.Keep(plan.keep...); err != nil {
		return err
	}
	if err := h.install(); err != nil {
		return err
	}
	for _, change := range plan.changes {
		if err := h.settings.Set(change.key, change.value); err != nil {
			return err
		}
	}
	return h.dropDeadTables(links)
}

// repair puts the tables back after a firewall reload has flushed the ruleset,
// which would leave the host forwarding for anybody.
func (h *host) repair() {
	ticker := time.NewTicker(repairEvery)
	defer ticker.Stop()
	for {
		select {
		case <-h.stop:
			return
		case <-ticker.C:
		}
		tables, err := h.settings.Tables(h.table.Name)
		if err == nil && !slices.ContainsFunc(tables, func(t *nftables.Table) bool { return t.Name == h.table.Name }) {
			h.cfg.Logger.Warn("the gateway's nftables table was removed; putting it back", "table", h.table.Name)
			err = h.settings.Locked(func() error { return errors.Join(h.settings.Keep(), h.install()) })
		}
		if err != nil {
			h.cfg.Logger.Error("cannot keep the gateway's nftables table", "error", err)
		}
	}
}

// close leaves the sysctls to the last hub on the host. If they cannot be
// restored, the table stays and keeps the host closed.
func (h *host) close(keepRules bool) error {
	close(h.stop)
	h.repairing.Wait()
	if keepRules {
		return h.settings.Close()
	}
	err := h.settings.Locked(func() error {
		// Nothing may enter once the rules are gone.
		if err := h.tun.Retire(); err != nil {
			return err
		}
		links, err := h.tun.Links()
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(links, isGateway) {
			if err := h.settings.Restore(); err != nil {
				return err
			}
		}
		return h.dropDeadTables(links)
	})
	return errors.Join(err, h.settings.Close())
}

// dropDeadTables removes the tables of hubs that no longer run.
func (h *host) dropDeadTables(links []netlink.Link) error {
	tables, err := h.settings.Tables(tablePrefix)
	if err != nil {
		return err
	}
	for _, table := range tables {
		var id, index int64
		if _, err := fmt.Sscanf(table.Name, tablePrefix+"%x_%d", &id, &index); err != nil {
			continue
		}
		if !slices.ContainsFunc(links, func(l netlink.Link) bool { return isGateway(l) && int64(l.Attrs().Index) == index }) {
			h.settings.Drop(table)
		}
	}
	return h.settings.NFT.Flush()
}

func isGateway(link netlink.Link) bool { return link.Attrs().Group == DeviceGroup }
