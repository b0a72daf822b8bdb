package hub

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"smartvpn/hub/internal/account"
	"smartvpn/registry"
)

// hubWithMember opens a hub whose store has one user.
func hubWithMember(t *testing.T) (*Hub, account.Caller) {
	t.Helper()
	h, err := Open(t.Context(), Config{DataDir: t.TempDir(), Endpoint: "vpn.example.com"})
	if err != nil {
		t.Fatal(err)
	}
	err = h.store.Transact(t.Context(), func(tx *registry.Tx) error {
		tx.Put("account/user/u1", []byte(`{"id":"u1","username":"alice","listed":true}`))
		return nil
	})
	if err = errors.Join(err, h.openAccounts(t.Context(), false)); err != nil {
		t.Fatal(err)
	}
	return h, account.Caller{ID: "u1", Name: "alice"}
}

func TestAMembersClientKeepsItsOwner(t *testing.T) {
	h, member := hubWithMember(t)
	defer h.Close()
	handler := h.newAPI()
	for _, step := range []struct{ method, path, name, want string }{
		{http.MethodPost, "clients", "laptop", `"dnsLabel":"laptop-alice"`},
		{http.MethodPatch, "clients/laptop", "desk", `"dnsLabel":"desk-alice"`},
		{http.MethodPost, "invitations", "desk", `"dnsLabel":"desk-alice"`},
		{http.MethodPost, "invitations", "phone", `"dnsLabel":"phone-alice"`},
	} {
		body, answer := strings.NewReader(`{"clientId":"`+step.name+`"}`), httptest.NewRecorder()
		handler.ServeHTTP(answer, httptest.NewRequestWithContext(account.WithCaller(t.Context(), member, ""), step.method, "/api/v1/"+step.path, body))
		if !strings.Contains(answer.Body.String(), step.want) {
			t.Errorf("%v: %s", step, answer.Body)
		}
	}
}

func TestCloseWhileAMemberAddsAClient(t *testing.T) {
	h, member := hubWithMember(t)
	done := make(chan error, 3)
	// The pauses line the calls up in the order that can deadlock. Any other order passes too.
	start := func(call func() error) {
		go func() { done <- call() }()
		time.Sleep(50 * time.Millisecond)
	}
	start(func() error {
		return h.accounts.AddClient(member, registry.Change{ClientID: registry.Set("laptop")}, func(client registry.Change) error {
			start(func() error { return h.SetMemberPolicy(t.Context(), MemberPolicy{MaxClients: 1}) })
			start(h.Close)
			_, err := h.CreateClient(t.Context(), client)
			return err
		})
	})
	for range cap(done) {
		select {
		case err := <-done:
			if err != nil && !errors.Is(err, ErrClosed) {
				t.Error(err)
			}
		case <-time.After(time.Minute):
			t.Fatal("the calls wait for each other")
		}
	}
}
