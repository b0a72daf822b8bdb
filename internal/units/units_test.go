package units

import (
	"math"
	"strings"
	"testing"
	"time"
)

func check[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || got != want {
			t.Errorf("%q = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, reason := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%q = %v, %v; want an error with %q", text, got, err, reason)
		}
	}
}

func TestParseRate(t *testing.T) {
	check(t, ParseRate, map[string]int64{
		"20mbit": 2_500_000, "2.5MB/s": 2_500_000, " 20 Mbit/s ": 2_500_000, "20Mbps": 2_500_000, "20Mb/s": 2_500_000,
		"20MBIT": 2_500_000, "010kbit": 1250, "1MiB/s": 1 << 20, "1MBps": 1_000_000, ".5gbit": 62_500_000,
		"1500B/s": 1500, "8bit": 1, "4.35MB/s": 4_350_000, "Unlimited": Unlimited,
	}, map[string]string{
		"20": "20bit or 20B/s", "20M": "20mbit or 20MB/s", "20mbps": "bits or bytes", "20mb/s": "bits or bytes",
		"20MBPS": "bits or bytes", "0": "no traffic or no limit", "0mbit": "no traffic or no limit",
		"1bit": "less than one byte", "-5mbit": "negative", "NaN": "not a number", "infmbit": "not a number",
		"2,5mbit": "comma", "99999999999tbit": "too large", "1e9bit": "not a number", "20xbit": "unknown unit",
		"fast": "not a number", "": "empty", strings.Repeat("9", 1<<20): "too long",
	})
}

func TestParseSize(t *testing.T) {
	check(t, ParseSize, map[string]int64{
		"256KiB": 256 << 10, "50GB": 50e9, "50gb": 50e9, "1500": 1500, "1.5 MiB": 3 << 19, "0": 0,
		"9223372036854775807": math.MaxInt64,
	}, map[string]string{
		"256k": "256KB or 256KiB", "1Mb": "bits or bytes", "1mbit": "unknown unit", "0.1B": "less than one byte",
		"8EiB": "too large", "9223372036854775808": "too large", "-1": "negative", "1,000": "comma", "nan": "not a number",
	})
}

func TestParseDuration(t *testing.T) {
	check(t, ParseDuration, map[string]time.Duration{
		"90s": 90 * time.Second, "30d": 30 * day, "1d12h": 36 * time.Hour, "1.5 days": 36 * time.Hour, "2w": 14 * day,
	}, map[string]string{
		"30": "lacks its unit", "1h30": "lacks its unit", "1M": "minutes or months", "1y": "length varies", "0s": "zero",
		"-1h": "negative", "999999d": "too large", "100000d100000d": "too large", "3x": "unknown unit",
	})
}

func TestParseExpiry(t *testing.T) {
	now := time.Date(2026, 12, 1, 10, 0, 0, 5e8, time.FixedZone("", 3600))
	check(t, func(text string) (string, error) {
		instant, err := ParseExpiry(text, now)
		return FormatExpiry(instant), err
	}, map[string]string{
		"30d": "2026-12-31T09:00:01Z", "90s": "2026-12-01T09:01:31Z", "2027-01-31": "2027-01-31T00:00:00Z",
		"2027-01-31T18:00:00+02:00": "2027-01-31T16:00:00Z", "2027-01-31 18:00z": "2027-01-31T18:00:00Z", "Never": "never",
	}, map[string]string{
		"2027-02-30": "not a real date", "01/02/2027": "year-month-day", "2027-01-31T18:00:00": "no time zone",
		"0001-01-01": "outside the years", "9999-12-31T23:00:00-05:00": "outside the years",
		"tomorrow": "not a number", "-3d": "negative", "20270131": "lacks its unit", "": "empty",
	})
}

func TestFormat(t *testing.T) {
	for _, c := range [][2]string{
		{FormatRate(2_500_000), "20mbit"}, {FormatRate(1), "8bit"}, {FormatRate(1 << 20), "8.389mbit"}, {FormatRate(0), "unlimited"},
		{FormatSize(int64(0)), "0B"}, {FormatSize(int64(1000)), "1000B"}, {FormatSize(uint64(3 << 19)), "1.5MiB"},
		{FormatDuration(76*time.Hour + time.Minute), "3d4h"}, {FormatDuration(time.Hour + time.Second), "1h"}, {FormatDuration(-1), "0s"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
