package api

import (
	"context"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"smartvpn/hub/internal/account"
)

type accountManager interface {
	// DashboardLink returns the dashboard's address. In local mode it signs one browser in.
	DashboardLink(ctx context.Context) (Link, error)
	// CreateAPIKey makes a key with an admin's rights, and returns its only copy.
	CreateAPIKey(ctx context.Context, name string) (string, error)
	ListAPIKeys(ctx context.Context) ([]account.APIKey, error)
	RevokeAPIKey(ctx context.Context, name string) error
	ListUsers(ctx context.Context) ([]account.User, error)
	// SuspendUser cuts off a user's clients, keys and sessions. It takes a name or an ID.
	SuspendUser(ctx context.Context, user string) (account.User, error)
	ResumeUser(ctx context.Context, user string) (account.User, error)
	// DeleteUser also removes the user's clients, and makes their history anonymous.
	DeleteUser(ctx context.Context, user string) error
	MemberPolicy(ctx context.Context) (account.MemberPolicy, error)
	// SetMemberPolicy puts what differs from the present policy into force for all members' clients.
	SetMemberPolicy(ctx context.Context, policy account.MemberPolicy) error
}

// Link is an address to open. ExpiresAt is set if it works once.
type Link struct {
	URL       string    `json:"url"`
	ExpiresAt time.Time `json:"expiresAt,omitzero"`
}

// The bodies of the account routes.
type (
	// KeyName asks for a key.
	KeyName struct {
		Name string `json:"name"`
	}
	// NewKey is the only copy of a key.
	NewKey struct {
		Key string `json:"key"`
	}
	// KeyList is the answer of listAPIKeys.
	KeyList struct {
		Keys []account.APIKey `json:"keys"`
	}
	// UserList is the answer of listUsers.
	UserList struct {
		Users []account.User `json:"users"`
	}
)

type (
	userInput struct {
		User string `path:"user" doc:"A user's ID or name."`
	}
	keyInput struct {
		Name string `path:"name"`
	}
)

func routeAccounts(api huma.API, m Manager, accounts *account.Service) {
	route(api, "getMe", "GET /me", "Describe the caller", http.StatusOK,
		func(ctx context.Context, _ *struct{}) (account.Me, error) {
			return accounts.Me(account.CallerOf(ctx)), nil
		})
	route(api, "regenerateKey", "POST /me/key", "Replace the caller's own API key", http.StatusOK,
		func(ctx context.Context, _ *struct{}) (NewKey, error) {
			key, err := accounts.RegenerateKey(ctx)
			return NewKey{key}, err
		})
	routeEmpty(api, "deleteMe", "DELETE /me", "Delete the caller's account",
		func(ctx context.Context, _ *struct{}) error { return accounts.DeleteCaller(ctx) })
	route(api, "createDashboardLink", "POST /dashboard-link", "Get the dashboard's address", http.StatusOK,
		func(ctx context.Context, _ *struct{}) (Link, error) { return m.DashboardLink(ctx) })

	route(api, "createAPIKey", "POST /apikeys", "Make a key with an admin's rights", http.StatusCreated,
		func(ctx context.Context, in *struct{ Body KeyName }) (NewKey, error) {
			key, err := m.CreateAPIKey(ctx, in.Body.Name)
			return NewKey{key}, err
		})
	route(api, "listAPIKeys", "GET /apikeys", "List the named keys", http.StatusOK,
		func(ctx context.Context, _ *struct{}) (KeyList, error) {
			keys, err := m.ListAPIKeys(ctx)
			return KeyList{keys}, err
		})
	routeEmpty(api, "revokeAPIKey", "DELETE /apikeys/{name}", "End a named key",
		func(ctx context.Context, in *keyInput) error { return m.RevokeAPIKey(ctx, in.Name) })

	route(api, "listUsers", "GET /users", "List the users", http.StatusOK,
		func(ctx context.Context, _ *struct{}) (UserList, error) {
			users, err := m.ListUsers(ctx)
			return UserList{users}, err
		})
	route(api, "suspendUser", "POST /users/{user}/suspend", "Cut off a user's clients, keys and sessions", http.StatusOK,
		func(ctx context.Context, in *userInput) (account.User, error) { return m.SuspendUser(ctx, in.User) })
	route(api, "resumeUser", "POST /users/{user}/resume", "Undo a suspension", http.StatusOK,
		func(ctx context.Context, in *userInput) (account.User, error) { return m.ResumeUser(ctx, in.User) })
	routeEmpty(api, "deleteUser", "DELETE /users/{user}", "Delete a user and their clients",
		func(ctx context.Context, in *userInput) error { return m.DeleteUser(ctx, in.User) })

	route(api, "getMemberPolicy", "GET /member-policy", "Get the policy for members' clients", http.StatusOK,
		func(ctx context.Context, _ *struct{}) (account.MemberPolicy, error) { return m.MemberPolicy(ctx) })
	routeEmpty(api, "setMemberPolicy", "PUT /member-policy", "Replace the policy for members' clients",
		func(ctx context.Context, in *struct{ Body account.MemberPolicy }) error {
			return m.SetMemberPolicy(ctx, in.Body)
		})
}
