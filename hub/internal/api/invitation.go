package api

import (
	"context"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"smartvpn/registry"
)

type invitationManager interface {
	// InviteClient returns a one-time URL that gives a device the keys of the client
	// that the change names, new or existing. A ttl of 0 means an hour.
	InviteClient(ctx context.Context, client registry.Change, ttl time.Duration) (Invitation, error)
	// RevokeInvitation ends a client's invitation and keeps its entry.
	RevokeInvitation(ctx context.Context, name string) (Client, error)
}

// Invitation has the only copy of a one-time URL.
type Invitation struct {
	URL       string         `json:"url"`
	ExpiresAt time.Time      `json:"expiresAt"`
	Entry     registry.Entry `json:"entry"`
}

// InvitationRequest is the body of inviteClient.
type InvitationRequest struct {
	ClientChange
	TTLSecs int32 `json:"ttlSecs,omitempty" doc:"How long the URL works: an hour by default, 30 days at most."`
	OnlyNew bool  `json:"onlyNew,omitempty" doc:"Refuse a name that is taken, rather than invite its client again."`
}

type inviteInput struct{ Body InvitationRequest }

type reinviteInput struct {
	Name string `path:"clientId"`
	Body struct {
		TTLSecs int32 `json:"ttlSecs,omitempty"`
	}
}

func routeInvitations(api huma.API, m scoped) {
	route(api, "inviteClient", "POST /invitations", "Make a one-time URL for a new or existing client", http.StatusCreated,
		func(ctx context.Context, in *inviteInput) (Invitation, error) {
			change, err := in.Body.parse()
			if err != nil {
				return Invitation{}, err
			}
			name, _ := change.ClientID.Get()
			if _, err := m.backend.Owned(ownerOf(ctx), name); err == nil && in.Body.OnlyNew {
				return Invitation{}, Refuse(registry.ErrConflict, "there is already a client named %q; choose another name", name)
			}
			return m.InviteClient(ctx, change, time.Duration(in.Body.TTLSecs)*time.Second)
		})
	route(api, "reinviteClient", "POST /clients/{clientId}/invitation", "Make a one-time URL that replaces a client's keys", http.StatusCreated,
		func(ctx context.Context, in *reinviteInput) (Invitation, error) {
			client, err := m.GetClient(ctx, in.Name)
			if err != nil {
				return Invitation{}, err
			}
			return m.InviteClient(ctx, registry.Change{ClientID: registry.Set(client.ID)}, time.Duration(in.Body.TTLSecs)*time.Second)
		})
	route(api, "revokeInvitation", "DELETE /clients/{clientId}/invitation", "End a client's invitation", http.StatusOK,
		func(ctx context.Context, in *nameInput) (Client, error) { return m.RevokeInvitation(ctx, in.Name) })
}
