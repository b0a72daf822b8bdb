package main

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"smartvpn/hub"
)

func TestListAndWarningsFitEightyColumns(t *testing.T) {
	var c hub.Client
	c.ClientID, c.AssignedIP, c.Enabled = strings.Repeat("東京", 15), netip.MustParseAddr("192.168.200.200"), true
	c.QuotaBytes, c.Status.MonthBytes, c.Status.BytesSent = 1000, 1200, 999<<30
	c.Status.Transport, c.Status.LastSeen = "wireguard", time.Now().Add(-59*time.Minute)
	var out strings.Builder
	writeTable(&out, clientRows([]hub.Client{c}), 80)
	out.WriteString(wrapWords(strings.Repeat("Ноутбук ", 30), 80))
	for line := range strings.SplitSeq(out.String(), "\n") {
		if displayWidth(line) > 80 {
			t.Errorf("too wide: %s", line)
		}
	}
	for _, want := range []string{c.ClientID, "over quota", "100%"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %s in:\n%s", want, &out)
		}
	}
}
