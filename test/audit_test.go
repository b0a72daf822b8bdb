//go:build linux

package test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"smartvpn/hub"
	"smartvpn/registry"
	"smartvpn/test/lab"
)

func TestAuditRecordsRealClients(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(t *testing.T, via transport) {
		s := newSite(t, siteOptions{})
		d := s.join(t, via)
		await := func(action string, match func(registry.AuditRecord) bool) {
			t.Helper()
			lab.Eventually(t, action, func() error {
				trail := query[hub.AuditTrail](t, s, "audit", "--client", d.name, "--action", action, "--since", "1h")
				if !slices.ContainsFunc(trail.Events, match) {
					return fmt.Errorf("the trail has %+v", trail.Events)
				}
				return nil
			})
		}
		await("session.connect", func(e registry.AuditRecord) bool { return e.Transport != "" && e.Actor.From != "" })
		d.manage(t, "disable")
		await("client.disable", func(e registry.AuditRecord) bool {
			return e.Actor == registry.Actor{ID: registry.LocalUser, Name: "root", From: "socket"} && string(e.Changes["enabled"].New) == "false"
		})
		await("session.disconnect", func(e registry.AuditRecord) bool { return e.Reason == "disabled" })
		if via == wgQuick {
			// WireGuard cannot tell a device why it was cut off, so it would not knock again soon.
			return
		}
		d.connect(t)
		await("refusal.client", func(e registry.AuditRecord) bool { return e.Reason == "disabled" && e.Count > 0 })
		d.manage(t, "remove", "--yes")
		d.connect(t)
		lab.Eventually(t, "the refusal of an unknown key", func() error {
			if events := query[hub.AuditTrail](t, s, "audit", "--action", "refusal.unknown").Events; len(events) == 0 || events[0].Key == "" {
				return fmt.Errorf("the trail has %+v", events)
			}
			return nil
		})
	})
}

func TestAuditFollowOutlastsARestart(t *testing.T) {
	t.Parallel()
	s := newSite(t, siteOptions{})
	s.run(t, "client", "create", "earlier", "--json")
	follower := s.operator().Start(t, s.command("audit", "--follow", "--json", "--action", "client")...)
	follower.WaitFor(t, `"earlier"`)
	create := func(name string) {
		s.run(t, "client", "create", name, "--json")
		follower.WaitFor(t, `"`+name+`"`)
	}
	create("serving")
	s.server.Stop(t)
	create("stopped")
	s.serve(t)
	create("restarted")

	result := follower.Stop(t)
	var names []string
	for line := range strings.Lines(result.Stdout) {
		var event registry.AuditRecord
		check(t, json.Unmarshal([]byte(line), &event))
		names = append(names, event.ClientID)
	}
	if got := strings.Join(names, " "); result.Code != 0 || got != "earlier serving stopped restarted" {
		t.Errorf("exit status %d after the events %q", result.Code, got)
	}
}
