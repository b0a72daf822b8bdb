package hub_test

import (
	"testing"

	"smartvpn/hub"
)

func TestACMESettingsThatCannotWorkAreRefused(t *testing.T) {
	for want, cfg := range map[string]hub.Config{
		"needs a host name":      {Endpoint: "192.0.2.1"},
		"cannot go with noTls":   {NoTLS: new(true)},
		"cannot go with tlsCert": {TLSCert: "a", TLSKey: "b"},
		"acmeEmail":              {ACMEEmail: "Ops <ops@example.com>"},
		"acmeDirectory":          {ACMEDirectory: "http://ca.example.com/dir"},
	} {
		cfg = cfg.Over(hub.Config{ACME: new(true), Endpoint: "vpn.example.com"}).Over(stored(t))
		refused(t, errOf(hub.Open(t.Context(), cfg)), hub.ErrInvalid, want)
	}
}

func TestACMEIsRememberedUntilAnotherChoiceReplacesIt(t *testing.T) {
	base := stored(t)
	ok(t, open(t, hub.Config{ACME: new(true), Endpoint: "vpn.example.com"}.Over(base)).Close())
	byAddress := hub.Config{Endpoint: "192.0.2.1"}.Over(base)
	refused(t, errOf(hub.Open(t.Context(), byAddress)), hub.ErrInvalid, "needs a host name")
	ok(t, open(t, hub.Config{NoTLS: new(true)}.Over(byAddress)).Close())
	ok(t, open(t, byAddress).Close())
}
