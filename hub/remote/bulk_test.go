package remote

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"smartvpn/hub"
	"smartvpn/hub/internal/account"
	"smartvpn/hub/internal/api"
	"smartvpn/registry"
)

func TestCreateClientsOverHTTP(t *testing.T) {
	store, err := hub.Open(t.Context(), hub.Config{DataDir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	routes := api.New(store, api.Backend{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		routes.ServeHTTP(w, r.WithContext(account.WithCaller(r.Context(), account.Caller{ID: account.LocalUser, Admin: true}, "test")))
	}))
	defer server.Close()
	h, err := At(server.URL, Access{APIKey: "unchecked"})
	if err != nil {
		t.Fatal(err)
	}
	named := func(name string) registry.Change { return registry.Change{ClientID: registry.Set(name)} }

	// The second is past what other routes take.
	for name, kind := range map[string]error{"A": hub.ErrConflict, strings.Repeat("x", api.MaxBody): hub.ErrInvalid} {
		_, err = h.CreateClients(t.Context(), []registry.Change{named("a"), named(name)})
		if refused, ok := errors.AsType[*registry.ClientError](err); !ok || refused.Index != 1 || !errors.Is(err, kind) {
			t.Fatalf("got %v, want %v for the second client", err, kind)
		}
	}
	bundles, err := h.CreateClients(t.Context(), []registry.Change{named("b"), named("a")})
	if err != nil || len(bundles) != 2 || bundles[1].Entry.ClientID != "a" || bundles[1].Secrets.WGPrivateKey == "" {
		t.Fatalf("got %d bundles, %v", len(bundles), err)
	}
}
