package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"smartvpn/hub"
	"smartvpn/registry"
)

func TestSheetsReadAlike(t *testing.T) {
	want := registry.Change{
		ClientID: registry.Set("ann b"), Tags: registry.Set([]string{"a", "b"}),
		RateLimitBytesPerSec: registry.Set[int64](2500000), Enabled: registry.Set(false),
	}
	const clean = "clientId,tags,rateLimitBytesPerSec,enabled\nann b,a b,20mbit,false\n"
	for _, text := range []string{
		clean,
		"```csv\n" + clean + "```\n",
		"\uFEFF" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"\xFF\xFE" + strings.Join(strings.Split(clean, ""), "\x00") + "\x00",
		"sep=|\n" + strings.ReplaceAll(clean, ",", "|"),
		"Staff, 2027\n\nENABLED;Client ID;tags;rateLimitBytesPerSec;;\n;;;;;\nFALSE;ann\u00A0b\u00A0;\"a;\nb\";2.500.000,00;;",
		"clientId\troutes\ttags\trateLimitBytesPerSec\tenabled\nann b\t\ta,b\t2500000\tno",
	} {
		rows, err := parseClientRows([]byte(text), registry.Change{}, time.Now())
		if err != nil || len(rows) != 1 || !reflect.DeepEqual(rows[0].change, want) {
			t.Errorf("%q: got %+v, %v", text, rows, err)
		}
	}
}

func TestSheetsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"PK\x03\x04":                       "workbook",
		"clientId,priority\na,1\nTotal,1":  `line 3: "Total" looks like`,
		"name\na":                          "no header",
		"clientId,mail":                    `line 1: unknown column "mail"`,
		"clientId,tags,TAGS":               `"TAGS" is repeated`,
		"clientId\nZo\xEB":                 "line 2: byte 0xEB",
		"clientId\na,b":                    `line 2: "b" is in column 2`,
		"x\nclientId\n\"a\nb":              "line 3: a quote",
		"clientId,tags\n,a":                "line 2: clientId is empty",
		"clientId\n#REF!":                  "spreadsheet's error",
		"clientId,allowedTo\na,;":          "lists nothing",
		"clientId,quotaBytes\na,1.234":     `line 2: quotaBytes: "1.234" could be`,
		"clientId,quotaBytes\na,2.5E+06":   "rounded",
		"clientId,expiresAt\na,01/02/2027": "01/02/2027",
	} {
		if _, err := parseClientRows([]byte(text), registry.Change{}, time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestSheetsFailedWriteLeavesNoFile(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "b.conf"), []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	err := writeAllFiles(dir, []hub.Bundle{
		{Entry: registry.Entry{ClientID: "a"}, WireGuardConfig: "a"},
		{Entry: registry.Entry{ClientID: "b"}, WireGuardConfig: "b"},
	}, func(int) {})
	left, _ := os.ReadDir(dir)
	if !errors.Is(err, fs.ErrExist) || len(left) != 1 || left[0].Name() != "b.conf" {
		t.Errorf("got %v, leaving %v", err, left)
	}
}
