package hub

import (
	"context"
	"errors"
	"slices"

	"smartvpn/crypto"
	"smartvpn/hub/internal/api"
	"smartvpn/registry"
)

// CreateClients is [Hub.CreateClient] for many: it registers all or none, and
// returns their bundles in the same order. An error that is about one of them
// is a [*registry.ClientError].
func (h *Hub) CreateClients(ctx context.Context, clients []registry.Change) ([]Bundle, error) {
	if len(clients) > registry.MaxClients {
		return nil, api.Refuse(ErrInvalid, "%d clients are more than the limit of 100,000", len(clients))
	}
	// Making keys takes most of the time, so other changes do not wait for it.
	clients = slices.Clone(clients)
	keys := make([]secrets, len(clients))
	for i := range clients {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		keys[i] = makeMissingKeys(&clients[i])
	}
	return change(ctx, h, func() ([]Bundle, error) {
		for i, client := range clients {
			if err := h.checkSubnets(client, nil); err != nil {
				return nil, api.RefuseClient(i, client, err)
			}
		}
		entries, err := h.store.CreateAll(ctx, clients)
		// The registry does not say which of one.
		if len(clients) == 1 && (errors.Is(err, ErrInvalid) || errors.Is(err, ErrConflict)) {
			err = api.RefuseClient(0, clients[0], err)
		}
		if err != nil {
			return nil, err
		}
		h.log.Info("clients created", "count", len(entries))
		bundles := make([]Bundle, len(entries))
		for i, entry := range entries {
			if bundles[i], err = h.bundle(entry, keys[i]); err != nil {
				return nil, err
			}
		}
		return bundles, nil
	})
}

// makeMissingKeys makes each key pair whose public key the change does not name.
func makeMissingKeys(client *registry.Change) (keys secrets) {
	if client.PublicKey.IsZero() {
		keys.noise = crypto.NewPrivateKey()
		client.PublicKey = registry.Set(keys.noise.Public().String())
	}
	if client.WGPublicKey.IsZero() {
		keys.wireGuard = crypto.NewPrivateKey()
		client.WGPublicKey = registry.Set(keys.wireGuard.Public().String())
	}
	return keys
}
