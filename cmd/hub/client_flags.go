package main

import (
	"errors"
	"strings"
	"time"

	"smartvpn/internal/units"
	"smartvpn/registry"
)

// entryFlags declares the flags that describe a client.
func entryFlags(f *flagSet, c *registry.Change) {
	policyFlags(f, c)
	f.parsed("burst", "`size` it may send at once: 256KiB, or default", orDefault(&c.BurstBytes, units.ParseSize))
	f.parsed("priority", "`rank` on a full uplink, lower first (default 100)", orDefault(&c.Priority, parseInt))
	f.textField(&c.Description, "description", "`text` for your own use")
	f.parsed("expires", "`when` access ends: 30d, 90s, 2027-01-31 (its\nstart in UTC), an RFC 3339 time, or never", func(text string) error {
		instant, err := units.ParseExpiry(text, time.Now())
		c.ExpiresAt = registry.Reset[string]()
		if !instant.IsZero() {
			c.ExpiresAt = registry.Set(units.FormatExpiry(instant))
		}
		return err
	})
	f.toggle("ephemeral", "remove the entry when it expires", func(on bool) { c.Ephemeral = registry.Set(on) })
	f.list("ip", "its `address` in the VPN (default: a free one)", func(addresses []string) error {
		return setAddresses(c, addresses)
	})
	f.listField(&c.Subnets, "subnet", "`CIDRs` of the networks behind it")
	f.listField(&c.Routes, "route", "`CIDRs` that it sends into the tunnel")
	f.textField(&c.PublicKey, "public-key", "its own public `key` for QUIC and WebSocket")
	f.textField(&c.WGPublicKey, "wg-public-key", "its own public `key` for WireGuard")
	f.toggle("psk", "add a WireGuard preshared key", func(on bool) { c.HasPresharedKey = registry.Set(on) })
}

// policyFlags declares those that the policy for members has too.
func policyFlags(f *flagSet, c *registry.Change) {
	f.listField(&c.AllowedTo, "allow-to", "`rules` for what it may reach (default: all), as\n10.0.5.0/24, 10.0.5.7:443/tcp, tag:servers, none")
	f.listField(&c.NotAllowedTo, "deny-to", "`rules` for what it may not reach; these win")
	f.listField(&c.AllowedFrom, "allow-from", "`CIDRs` it may connect from (default: anywhere)")
	f.listField(&c.NotAllowedFrom, "deny-from", "`CIDRs` it may not connect from; these win")
	f.parsed("rate", "`rate` each way: 20mbit, 2.5MB/s, unlimited, or\ndefault for the hub's", orDefault(&c.RateLimitBytesPerSec, units.ParseRate))
	f.parsed("quota", "`size` a calendar month, both ways together: 50GB,\nor unlimited", orDefault(&c.QuotaBytes, units.ParseQuota))
	f.listField(&c.Tags, "tag", "`tags` by which rules and filters find it")
}

func (f *flagSet) textField(target *registry.Field[string], name, usage string) {
	f.text(name, usage, func(value string) { *target = registry.Set(value) })
}

func (f *flagSet) listField(target *registry.Field[[]string], name, usage string) {
	f.list(name, usage, func(items []string) error { *target = registry.Set(items); return nil })
}

// orDefault returns a setter that parses a value, or resets the field for "default".
func orDefault[T any](target *registry.Field[T], parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		if strings.EqualFold(strings.TrimSpace(text), "default") {
			*target = registry.Reset[T]()
			return nil
		}
		value, err := parse(text)
		*target = registry.Set(value)
		return err
	}
}

// setAddresses puts each address in the field of its family. None asks for a free one.
func setAddresses(c *registry.Change, addresses []string) error {
	if len(addresses) == 0 {
		c.AssignedIP = registry.Reset[string]()
	}
	for _, address := range addresses {
		target := &c.AssignedIP
		if strings.Count(address, ":") > 1 {
			target = &c.AssignedIP6
		}
		if !target.IsZero() {
			return errors.New("a client has one IPv4 and one IPv6 address; for networks behind it, use --subnet")
		}
		*target = registry.Set(address)
	}
	return nil
}
