package main

import (
	"fmt"
	"slices"
	"time"

	"smartvpn/internal/sheet"
	"smartvpn/internal/units"
	"smartvpn/registry"
)

// clientRow is a client to create, and its line in the file.
type clientRow struct {
	line   int
	change registry.Change
}

func (r clientRow) name() string {
	name, _ := r.change.ClientID.Get()
	return name
}

type csvColumn struct {
	name string
	set  func(text string) error
}

// csvColumns fill c. The first is required.
func csvColumns(c *registry.Change, now time.Time) []csvColumn {
	text := func(text string) (string, error) { return text, nil }
	name := func(text string) (string, error) { return text, sheet.Unrounded(text) }
	return []csvColumn{
		{"clientId", cellInto(&c.ClientID, name)},
		{"description", cellInto(&c.Description, text)},
		{"tags", cellInto(&c.Tags, sheet.List)},
		{"enabled", cellInto(&c.Enabled, sheet.Bool)},
		{"ephemeral", cellInto(&c.Ephemeral, sheet.Bool)},
		{"allowedTo", cellInto(&c.AllowedTo, sheet.List)},
		{"notAllowedTo", cellInto(&c.NotAllowedTo, sheet.List)},
		{"allowedFrom", cellInto(&c.AllowedFrom, sheet.List)},
		{"notAllowedFrom", cellInto(&c.NotAllowedFrom, sheet.List)},
		{"rateLimitBytesPerSec", numberCell("B/s", orDefault(&c.RateLimitBytesPerSec, units.ParseRate))},
		{"burstBytes", numberCell("", orDefault(&c.BurstBytes, units.ParseSize))},
		{"quotaBytes", numberCell("", orDefault(&c.QuotaBytes, units.ParseQuota))},
		{"priority", numberCell("", orDefault(&c.Priority, parseInt))},
		{"expiresAt", func(text string) error {
			instant, err := units.ParseExpiry(text, now)
			c.ExpiresAt = registry.Reset[string]()
			if !instant.IsZero() {
				c.ExpiresAt = registry.Set(units.FormatExpiry(instant))
			}
			return err
		}},
		{"assignedIp", cellInto(&c.AssignedIP, text)},
		{"assignedIp6", cellInto(&c.AssignedIP6, text)},
		{"subnets", cellInto(&c.Subnets, sheet.List)},
		{"routes", cellInto(&c.Routes, sheet.List)},
		{"publicKey", cellInto(&c.PublicKey, text)},
		{"wgPublicKey", cellInto(&c.WGPublicKey, text)},
		{"hasPresharedKey", cellInto(&c.HasPresharedKey, sheet.Bool)},
	}
}

func cellInto[T any](target *registry.Field[T], parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		value, err := parse(text)
		*target = registry.Set(value)
		return err
	}
}

// numberCell gives a plain number the unit that its column's name implies.
func numberCell(unit string, set func(string) error) func(string) error {
	return func(text string) error {
		text, plain, err := sheet.Number(text)
		if err != nil {
			return err
		}
		if plain && text != "0" {
			text += unit
		}
		return set(text)
	}
}

// parseClientRows reads a sheet of clients. An empty cell keeps what defaults has.
func parseClientRows(raw []byte, defaults registry.Change, now time.Time) ([]clientRow, error) {
	var (
		change  registry.Change
		columns = csvColumns(&change, now)
		names   []string
	)
	for _, column := range columns {
		names = append(names, column.name)
	}
	rows, err := sheet.Parse(raw, names, registry.MaxClients)
	if err != nil {
		return nil, err
	}
	clients := make([]clientRow, len(rows))
	for i, row := range rows {
		change = defaults
		for _, cell := range row.Cells {
			if err := columns[slices.Index(names, cell.Column)].set(cell.Text); err != nil {
				return nil, fmt.Errorf("line %d: %s: %w", row.Line, cell.Column, err)
			}
		}
		clients[i] = clientRow{row.Line, change}
	}
	return clients, nil
}
