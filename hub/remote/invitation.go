package remote

import (
	"context"
	"math"
	"net/http"
	"time"

	"smartvpn/hub"
	"smartvpn/hub/internal/api"
	"smartvpn/registry"
)

// InviteClient is [hub.Hub.InviteClient].
func (h *Hub) InviteClient(ctx context.Context, client registry.Change, ttl time.Duration) (hub.Invitation, error) {
	change, err := onWire(client)
	if err != nil {
		return hub.Invitation{}, err
	}
	// A ttl out of range stays so on the wire, for the hub to refuse.
	secs := int32(min(math.Ceil(ttl.Seconds()), math.MaxInt32))
	if ttl != 0 && ttl < time.Second {
		secs = -1
	}
	return call[hub.Invitation](ctx, h, http.MethodPost, "/invitations", api.InvitationRequest{ClientChange: change, TTLSecs: secs})
}

// RevokeInvitation is [hub.Hub.RevokeInvitation].
func (h *Hub) RevokeInvitation(ctx context.Context, name string) (hub.Client, error) {
	return callClient[hub.Client](ctx, h, http.MethodDelete, name, "/invitation", nil)
}
