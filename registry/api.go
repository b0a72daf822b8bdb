// Package registry keeps a hub's clients. Call [Open], then [Registry.Create].
package registry

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"smartvpn/crypto"
)

// Registry is an open data folder. Its methods are safe for concurrent use.
type Registry struct{}

// Event is one change. Old is nil for a new client and New for a removed one.
type Event struct {
	Old, New *Entry
	// PresharedKey is New's preshared key, if it has one.
	PresharedKey crypto.PresharedKey
}

// Pool holds the VPN's networks. Subnet6 is zero for no IPv6.
type Pool struct {
	Subnet  netip.Prefix `json:"subnet"`
	Subnet6 netip.Prefix `json:"subnet6,omitzero"`
}

// HubAddrs returns the hub's own addresses, the first of each network.
func (p Pool) HubAddrs() (ip, ip6 netip.Addr) { return p.Subnet.Addr().Next(), p.Subnet6.Addr().Next() }

// RandomSubnet6 returns a random unique local /64.
func RandomSubnet6() netip.Prefix { return netip.Prefix{} }

// HubKeys are the hub's own private keys, made by the first Open.
type HubKeys struct{ Noise, WireGuard crypto.PrivateKey }

// Actor is who makes a change, and from where.
type Actor struct {
	Name string `json:"name,omitempty"`
	From string `json:"from,omitempty"`
}

// AuditRecord is one line of the audit trail.
type AuditRecord struct {
	Seq      uint64    `json:"seq"`
	Time     time.Time `json:"time"`
	Actor    Actor     `json:"actor,omitzero"`
	Action   string    `json:"action"`
	ClientID string    `json:"clientId,omitempty"`
	Fields   []string  `json:"fields,omitempty"`
}

// AuditQuery selects records.
type AuditQuery struct {
	After   uint64
	Limit   int
	Reverse bool
}

// Usage is what a client has used.
type Usage struct {
	BytesFromClient uint64         `json:"bytesFromClient"`
	BytesToClient   uint64         `json:"bytesToClient"`
	LastSeen        time.Time      `json:"lastSeen,omitzero"`
	LastTransport   string         `json:"lastTransport,omitempty"`
	WGEndpoint      netip.AddrPort `json:"wgEndpoint,omitzero"`
}

// WithActor names the actor of the changes made with the returned context.
func WithActor(ctx context.Context, _ Actor) context.Context { return ctx }

// Open opens the data folder, or sets it up with 10.77.0.0/16 and a random IPv6 /64.
func Open(ctx context.Context, dir string) (*Registry, error) { return nil, errors.ErrUnsupported }

func (r *Registry) Close() error { panic(errors.ErrUnsupported) }

// Create registers a client. The caller makes its keys.
func (r *Registry) Create(ctx context.Context, change Change) (Entry, error) {
	panic(errors.ErrUnsupported)
}

// CreateAll registers all the clients or none.
func (r *Registry) CreateAll(ctx context.Context, changes []Change) ([]Entry, error) {
	panic(errors.ErrUnsupported)
}

// CreateOnce registers those config-file clients that were never seen before, and returns them.
func (r *Registry) CreateOnce(ctx context.Context, changes []Change) ([]Entry, error) {
	panic(errors.ErrUnsupported)
}

// Update also enables and disables.
func (r *Registry) Update(ctx context.Context, name string, change Change) (Entry, error) {
	panic(errors.ErrUnsupported)
}

// Rotate replaces both keys, and the preshared key if there is one.
func (r *Registry) Rotate(ctx context.Context, name string, publicKey, wgPublicKey crypto.PublicKey) (Entry, error) {
	panic(errors.ErrUnsupported)
}
func (r *Registry) Remove(ctx context.Context, name string) error { panic(errors.ErrUnsupported) }
func (r *Registry) Get(name string) (Entry, error)                { panic(errors.ErrUnsupported) }

// List is ordered by name.
func (r *Registry) List() []Entry { panic(errors.ErrUnsupported) }
func (r *Registry) Len() int      { panic(errors.ErrUnsupported) }

// Subnets returns the networks behind all clients.
func (r *Registry) Subnets() []netip.Prefix { panic(errors.ErrUnsupported) }

// PresharedKey returns the key of the client as it was when entry was read; ErrConflict if it was rotated since.
func (r *Registry) PresharedKey(entry Entry) (crypto.PresharedKey, error) {
	panic(errors.ErrUnsupported)
}

// Subscribe calls notify for each existing client, then for each change, before the changing call returns. notify may read but not write.
func (r *Registry) Subscribe(notify func(Event)) (cancel func()) { panic(errors.ErrUnsupported) }
func (r *Registry) Pool() Pool                                   { panic(errors.ErrUnsupported) }

// SetPool returns how many clients got another address.
func (r *Registry) SetPool(ctx context.Context, pool Pool) (int, error) { panic(errors.ErrUnsupported) }
func (r *Registry) HubKeys() HubKeys                                    { panic(errors.ErrUnsupported) }
func (r *Registry) SetHubKeys(ctx context.Context, keys HubKeys) error  { panic(errors.ErrUnsupported) }

// Secret returns the sealed secret of that name, made by create the first time.
func (r *Registry) Secret(ctx context.Context, name string, create func() ([]byte, error)) ([]byte, error) {
	panic(errors.ErrUnsupported)
}

// Settings returns the JSON saved by SetSettings, or nil.
func (r *Registry) Settings(ctx context.Context) ([]byte, error) { panic(errors.ErrUnsupported) }
func (r *Registry) SetSettings(ctx context.Context, settings []byte) error {
	panic(errors.ErrUnsupported)
}

// Usage is keyed by Entry.ID.
func (r *Registry) Usage(ctx context.Context) (map[string]Usage, error) { panic(errors.ErrUnsupported) }

// SaveUsage stores totals by Entry.ID, skipping removed clients.
func (r *Registry) SaveUsage(ctx context.Context, usage map[string]Usage) error {
	panic(errors.ErrUnsupported)
}
func (r *Registry) Audit(ctx context.Context, query AuditQuery) ([]AuditRecord, error) {
	panic(errors.ErrUnsupported)
}
