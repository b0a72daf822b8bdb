//go:build linux

package test

import (
	"crypto/tls"
	"encoding/json"
	"io"
	"net/http"
	"net/http/cookiejar"
	"strings"
	"testing"

	"smartvpn/test/lab"
)

const (
	teamURL  = "https://" + hubOuter + ":8443"
	localURL = "http://127.0.0.1:8080"
)

// team is a site in team mode, with GitHub mocked on its hub's host.
type team struct {
	*site
	github *gitHubMock
}

func newTeam(t *testing.T, environment ...string) *team {
	t.Helper()
	s := wireSite(t, siteOptions{flags: []string{"--log-level", "debug"}})
	tm := &team{s, startGitHubMock(t, s.hub.Host)}
	tm.serveWith(t, environment...)
	return tm
}

// serveWith starts the hub, or restarts it, with an allow-list.
func (tm *team) serveWith(t *testing.T, environment ...string) {
	t.Helper()
	if tm.server != nil {
		tm.server.Stop(t)
	}
	tm.environment = append(tm.github.environment(), environment...)
	tm.serve(t)
}

// visitor is a browser without the rendering, or with a key, a script.
type visitor struct {
	root   string
	client *http.Client
	header http.Header
}

func newVisitor(t *testing.T, from *lab.Host, root string) *visitor {
	jar, err := cookiejar.New(nil)
	check(t, err)
	return &visitor{root: root, header: http.Header{}, client: &http.Client{Jar: jar, Timeout: lab.Patience, Transport: &http.Transport{
		DialContext: from.DialContext, DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
	}}}
}

// with returns the same visitor sending one more header.
func (v *visitor) with(name, value string) *visitor {
	header := v.header.Clone()
	header.Set(name, value)
	return &visitor{v.root, v.client, header}
}

type webAnswer struct {
	status int
	header http.Header
	// path is where the redirects ended.
	path, body string
}

func (v *visitor) open(t *testing.T, method, path, body string) *http.Response {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, v.root+path, strings.NewReader(body))
	check(t, err)
	request.Header = v.header.Clone()
	request.Header.Set("Content-Type", "application/json")
	if host := v.header.Get("Host"); host != "" {
		request.Host = host
	}
	response, err := v.client.Do(request)
	check(t, err)
	return response
}

func (v *visitor) do(t *testing.T, method, path, body string) webAnswer {
	t.Helper()
	response := v.open(t, method, path, body)
	defer response.Body.Close()
	answer := webAnswer{status: response.StatusCode, header: response.Header, path: response.Request.URL.Path}
	if response.Header.Get("Content-Type") != "text/event-stream" {
		text, err := io.ReadAll(response.Body)
		check(t, err)
		answer.body = string(text)
	}
	return answer
}

// want makes a request that must get that status.
func (v *visitor) want(t *testing.T, status int, method, path, body string) webAnswer {
	t.Helper()
	answer := v.do(t, method, path, body)
	if answer.status != status {
		t.Fatalf("%s %s %s: got %d, want %d: %s", method, path, body, answer.status, status, answer.body)
	}
	return answer
}

func decoded[T any](t *testing.T, answer webAnswer) (value T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(answer.body), &value))
	return value
}

type profile struct {
	ID, Username, Email, Role, NewAPIKey string
	APIKey                               struct{ Prefix string }
}

func (v *visitor) profile(t *testing.T) profile {
	t.Helper()
	return decoded[profile](t, v.want(t, http.StatusOK, "GET", "/api/v1/me", ""))
}

// trySignIn goes through the whole flow in a new browser.
func (tm *team) trySignIn(t *testing.T, user *gitHubUser) (*visitor, webAnswer) {
	t.Helper()
	tm.github.with(func() { tm.github.next = user })
	v := newVisitor(t, tm.hub.Host, teamURL)
	return v, v.do(t, "GET", "/auth/signin", "")
}

func (tm *team) signIn(t *testing.T, id int, login string) *visitor {
	t.Helper()
	v, answer := tm.trySignIn(t, &gitHubUser{id: id, login: login})
	if answer.path != "/dashboard" {
		t.Fatalf("%s ended at %s with %d: %s", login, answer.path, answer.status, answer.body)
	}
	return v
}

// joinAs has a member create a client, and connects a device with it. The device's name is its ID.
func (tm *team) joinAs(t *testing.T, member *visitor, name string) *device {
	t.Helper()
	created := member.want(t, http.StatusCreated, "POST", "/api/v1/clients", `{"clientId":"`+name+`"}`)
	e := decoded[struct {
		Entry struct{ ID, AssignedIP string }
	}](t, created).Entry
	d := tm.newDevice(t, quic)
	d.name, d.ip, d.files = e.ID, e.AssignedIP, d.Dir
	d.WriteFile(t, d.file(".json"), created.body)
	d.connect(t)
	d.awaitOnline(t)
	return d
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%.3000s", part, text)
		}
	}
}

func wantNoText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if at := strings.Index(text, part); at >= 0 {
			t.Errorf("%q is in: %q", part, text[max(0, at-200):min(len(text), at+200)])
		}
	}
}
