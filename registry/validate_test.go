package registry

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestBadInputChangesNothing(t *testing.T) {
	dir := t.TempDir()
	r := open(t, dir)
	other := create(t, r, "Caféß", Change{Subnets: list("192.168.1.0/24")})
	create(t, r, "target", Change{Subnets: list("192.168.2.0/24")})
	files, entries := folder(t, dir), r.List()
	name := func(text string) Change { return Change{ClientID: Set(text)} }
	ip := func(text string) Change { return Change{AssignedIP: Set(text)} }
	subnets := func(texts ...string) Change { return Change{Subnets: Set(texts)} }
	for _, c := range []struct {
		change  Change
		kind    error
		mention string
	}{
		{name(""), ErrInvalid, "needs a name"},
		{name("\u200d"), ErrInvalid, "needs a name"},
		{name(".."), ErrInvalid, "cannot be a name"},
		{name("a/b"), ErrInvalid, "slash"},
		{name(`a\b`), ErrInvalid, "slash"},
		{name("a "), ErrInvalid, "space"},
		{name("a\nPostUp = x"), ErrInvalid, "unprintable"},
		{name("a\u2028b"), ErrInvalid, "unprintable"},
		{name("a\u202eb"), ErrInvalid, "unprintable"},
		{name("a\xff"), ErrInvalid, "UTF-8"},
		{name(strings.Repeat("я", 65)), ErrInvalid, "64"},
		{name("CAFE\u0301SS"), ErrConflict, "already exists"},
		{Change{Description: Set("a\rb")}, ErrInvalid, "unprintable"},
		{Change{Description: Set(strings.Repeat("a", 1025))}, ErrInvalid, "1,024"},
		{Change{Tags: list("a b")}, ErrInvalid, "tags"},
		{Change{Tags: Set(make([]string, 65))}, ErrInvalid, "limit"},
		{Change{AllowedTo: list("10.0.0.0/33")}, ErrInvalid, "allowedTo"},
		{Change{NotAllowedFrom: list("tag:a")}, ErrInvalid, "notAllowedFrom"},
		{Change{NotAllowedTo: Set(slices.Repeat([]string{"10.0.0.1"}, 10_001))}, ErrInvalid, "10,000"},
		{Change{RateLimitBytesPerSec: Set[int64](-1)}, ErrInvalid, "rateLimit"},
		{Change{BurstBytes: Set[int64](1 << 62)}, ErrInvalid, "burstBytes"},
		{Change{Priority: Set(-1)}, ErrInvalid, "priority"},
		{Change{ExpiresAt: Set("2027-02-30")}, ErrInvalid, "expiresAt"},
		{Change{ExpiresAt: Set("0001-01-01T00:00:00Z")}, ErrInvalid, "expiresAt"},
		{Change{ExpiresAt: Set("9999-12-31T23:00:00-05:00")}, ErrInvalid, "expiresAt"},
		{Change{ExpiresAt: Set("2001-01-01"), Enabled: Set(true)}, ErrInvalid, "2001-01-01"},
		{Change{PublicKey: Set("short")}, ErrInvalid, "publicKey"},
		{Change{WGPublicKey: Set(strings.Repeat("A", 43) + "=")}, ErrInvalid, "low-order"},
		{Change{PublicKey: Reset[string](), WGPublicKey: Set("")}, ErrInvalid, "or both"},
		{Change{PublicKey: Set(other.WGPublicKey.String())}, ErrConflict, "Caféß"},
		{Change{WGPublicKey: Set(r.HubKeys().Noise.Public().String())}, ErrConflict, "hub's own"},
		{Change{WGPublicKey: Set(""), HasPresharedKey: Set(true)}, ErrInvalid, "no wgPublicKey"},
		{ip("10.77.0.9/32"), ErrInvalid, "bare"},
		{ip("10.78.0.9"), ErrInvalid, "outside"},
		{ip("10.77.0.0"), ErrInvalid, "broadcast"},
		{ip("10.77.255.255"), ErrInvalid, "broadcast"},
		{ip("10.77.0.1"), ErrConflict, "hub's own"},
		{ip(other.AssignedIP.String()), ErrConflict, "Caféß"},
		{Change{AssignedIP6: Set(other.AssignedIP6.String())}, ErrConflict, "Caféß"},
		{subnets("0.0.0.0/0"), ErrInvalid, "default route"},
		{subnets("169.254.0.0/24"), ErrInvalid, "link-local"},
		{subnets("::ffff:127.0.0.1"), ErrInvalid, "loopback"},
		{subnets("10.0.0.0/8"), ErrConflict, "VPN's own"},
		{subnets("192.168.1.128/25"), ErrConflict, "Caféß"},
		{subnets("192.168.0.0/23"), ErrConflict, "Caféß"},
		{subnets("172.16.5.0/24", "10.1.0.0/16", "172.16.0.0/12"), ErrInvalid, "overlap"},
		{Change{Routes: list("nowhere")}, ErrInvalid, "routes"},
	} {
		t.Run(c.mention, func(t *testing.T) {
			_, err := r.Update(t.Context(), "target", c.change)
			refused(t, err, c.kind, c.mention)
			if c.change.ClientID.IsZero() {
				c.change.ClientID = Set("new")
			}
			if c.change.PublicKey.IsZero() {
				c.change.PublicKey = Set(newKey().String())
			}
			_, err = r.Create(t.Context(), c.change)
			refused(t, err, c.kind, c.mention)
		})
	}
	equal(t, folder(t, dir) == files && reflect.DeepEqual(r.List(), entries), true)
	expectIndexKeys(t, r)
	_, err := r.Create(t.Context(), named("new", subnets("192.168.2.0/25")))
	refused(t, err, ErrConflict, "target")
	equal(t, create(t, r, "new", subnets("192.168.3.0/24")).AssignedIP.String(), "10.77.0.4")
}

func TestEnablingAnExpiredClientNeedsALaterExpiry(t *testing.T) {
	r := open(t, t.TempDir())
	create(t, r, "a", Change{Enabled: Set(false), ExpiresAt: Set("2001-01-01")})
	update(t, r, "a", Change{Description: Set("other changes still work")})
	_, err := r.Update(t.Context(), "a", Change{Enabled: Set(true)})
	refused(t, err, ErrInvalid, "--expires")
	equal(t, update(t, r, "a", Change{Enabled: Set(true), ExpiresAt: Reset[string]()}).Enabled, true)
}
