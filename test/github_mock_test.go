//go:build linux

package test

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"smartvpn/test/lab"
)

// gitHubMock follows GitHub's documentation of its OAuth web flow, and of
// GET /user, /user/emails and /user/memberships/orgs/{org}.
type gitHubMock struct {
	url string

	mu sync.Mutex
	// next is whoever is at the browser; nil declines.
	next           *gitHubUser
	codes, tokens  map[string]gitHubGrant
	refuseExchange string
}

type gitHubUser struct {
	id    int
	login string
	// memberships holds "active" or "pending" by organisation.
	memberships map[string]string
}

type gitHubGrant struct {
	user                       *gitHubUser
	challenge, redirect, scope string
}

const gitHubClientID, gitHubSecret = "mock-client", "mock-client-secret"

func startGitHubMock(t *testing.T, host *lab.Host) *gitHubMock {
	listener := host.Listen(t, "tcp", "127.0.0.1:0")
	g := &gitHubMock{url: "http://" + listener.Addr().String(), codes: map[string]gitHubGrant{}, tokens: map[string]gitHubGrant{}}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /login/oauth/authorize", g.authorize)
	mux.HandleFunc("POST /login/oauth/access_token", g.exchange)
	g.api(mux, "/user", func(grant gitHubGrant, _ *http.Request) any {
		return map[string]any{"id": grant.user.id, "login": grant.user.login, "email": nil}
	})
	g.api(mux, "/user/emails", func(grant gitHubGrant, _ *http.Request) any {
		if !slices.Contains(strings.Fields(grant.scope), "user:email") {
			return nil
		}
		return []map[string]any{
			{"email": "unverified@example.org", "primary": false, "verified": false},
			{"email": grant.user.login + "@example.org", "primary": true, "verified": true, "visibility": "private"},
		}
	})
	g.api(mux, "/user/memberships/orgs/{org}", func(grant gitHubGrant, r *http.Request) any {
		state := grant.user.memberships[r.PathValue("org")]
		if state == "" || !slices.Contains(strings.Fields(grant.scope), "read:org") {
			return nil
		}
		return map[string]any{"state": state, "role": "member", "organization": map[string]any{"id": 9000, "login": r.PathValue("org")}}
	})
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g.mu.Lock()
		defer g.mu.Unlock()
		mux.ServeHTTP(w, r)
	})}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	return g
}

func (g *gitHubMock) environment() []string {
	return []string{"GITHUB_CLIENT_ID=" + gitHubClientID, "GITHUB_CLIENT_SECRET=" + gitHubSecret, "GITHUB_URL=" + g.url, "GITHUB_API_URL=" + g.url}
}

func (g *gitHubMock) with(change func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change()
}

func (g *gitHubMock) authorize(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	if query.Get("client_id") != gitHubClientID || query.Get("code_challenge_method") != "S256" {
		http.NotFound(w, r)
		return
	}
	back := url.Values{"state": {query.Get("state")}}
	if g.next == nil {
		back.Set("error", "access_denied")
	} else {
		back.Set("code", rand.Text())
		g.codes[back.Get("code")] = gitHubGrant{g.next, query.Get("code_challenge"), query.Get("redirect_uri"), query.Get("scope")}
	}
	http.Redirect(w, r, query.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
}

// exchange answers errors with HTTP 200 too, and with a form unless JSON is asked for.
func (g *gitHubMock) exchange(w http.ResponseWriter, r *http.Request) {
	grant, known := g.codes[r.FormValue("code")]
	delete(g.codes, r.FormValue("code"))
	verifier := sha256.Sum256([]byte(r.FormValue("code_verifier")))
	answer := map[string]string{}
	switch {
	case g.refuseExchange != "":
		answer["error"] = g.refuseExchange
	case r.FormValue("client_id") != gitHubClientID || r.FormValue("client_secret") != gitHubSecret:
		answer["error"] = "incorrect_client_credentials"
	case !known || base64.RawURLEncoding.EncodeToString(verifier[:]) != grant.challenge:
		answer["error"] = "bad_verification_code"
	case r.FormValue("redirect_uri") != grant.redirect:
		answer["error"] = "redirect_uri_mismatch"
	default:
		answer = map[string]string{"access_token": "gho_" + rand.Text(), "token_type": "bearer"}
		g.tokens[answer["access_token"]] = grant
	}
	if r.Header.Get("Accept") == "application/json" {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(answer)
		return
	}
	form := url.Values{}
	for name, value := range answer {
		form.Set(name, value)
	}
	w.Header().Set("Content-Type", "application/x-www-form-urlencoded")
	_, _ = w.Write([]byte(form.Encode()))
}

// api adds a route whose nil answer is a 404.
func (g *gitHubMock) api(mux *http.ServeMux, path string, answer func(gitHubGrant, *http.Request) any) {
	mux.HandleFunc("GET "+path, func(w http.ResponseWriter, r *http.Request) {
		grant, known := g.tokens[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")]
		if !known {
			http.Error(w, `{"message":"Bad credentials"}`, http.StatusUnauthorized)
		} else if body := answer(grant, r); body == nil {
			http.Error(w, `{"message":"Not Found"}`, http.StatusNotFound)
		} else {
			_ = json.NewEncoder(w).Encode(body)
		}
	})
}
