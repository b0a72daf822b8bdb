package main

import (
	"strings"
	"testing"

	"smartvpn/registry"
)

func TestAuditTextCannotForgeALine(t *testing.T) {
	text := auditLines(registry.AuditRecord{
		Action: "client.update", ClientID: strings.Repeat("名", 60),
		Actor: registry.Actor{Name: "x\n2030-01-01 forged\r\x1b[2J\u009b\u202e"}, Detail: strings.Repeat("word ", 50),
	})
	if strings.ContainsAny(text, "\r\x1b\u009b\u202e") || !strings.Contains(text, `x\n2030`) {
		t.Errorf("not escaped: %q", text)
	}
	for i, line := range strings.Split(text, "\n") {
		if displayWidth(line) > defaultColumns || i > 0 && !strings.HasPrefix(line, auditIndent) {
			t.Errorf("line %d is too wide or not indented: %q", i, line)
		}
	}
}
