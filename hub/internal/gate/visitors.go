package gate

import (
	"crypto/rand"
	"embed"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"path"
	"strings"

	"smartvpn/hub/internal/ratelimit"
	"smartvpn/internal/fault"
	"smartvpn/registry"
)

const maxBody = 64 << 10

//go:embed pages
var pages embed.FS

// servePage serves a file of pages, which hold nothing that a visitor sent.
func servePage(w http.ResponseWriter, name string, status int) {
	if path.Ext(name) == "" {
		name += ".html"
	}
	content, err := pages.ReadFile("pages/" + name)
	if err != nil {
		http.Error(w, "Not found.", http.StatusNotFound)
		return
	}
	header := w.Header()
	header.Set("Content-Type", mime.TypeByExtension(path.Ext(name)))
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'")
	w.WriteHeader(status)
	_, _ = w.Write(content)
}

// turnAway shows the sign-in page at the URL that was asked for, so no redirect is needed to get back there.
func turnAway(w http.ResponseWriter, refused verdict) {
	switch {
	case refused.status != http.StatusUnauthorized:
		w.Header().Set("Cache-Control", "no-store")
		http.Error(w, http.StatusText(refused.status), refused.status)
	case refused.stale:
		// The page can read this header of its own response.
		w.Header().Set("Server-Timing", "stale-signature")
		fallthrough
	default:
		servePage(w, "login", refused.status)
	}
}

// message has the fields of every request body, a visitor's or a worker's. Others are ignored.
type message struct {
	Username     string     `json:"username"`
	Host         string     `json:"host"`
	HostDomain   string     `json:"host_domain"`
	Hostname     string     `json:"hostname"`
	Token        string     `json:"token"`
	TokenName    string     `json:"token_name"`
	SetupToken   string     `json:"setup_token"`
	Signature    string     `json:"signature"`
	Challenge    string     `json:"challenge"`
	Credential   credential `json:"credential"`
	CredentialID string     `json:"credential_id"`
	SessionID    string     `json:"session_id"`
	Duration     int        `json:"duration"`
	Reason       string     `json:"reason"`
	EventType    string     `json:"event_type"`
	ClientIP     string     `json:"client_ip"`
	CreatedIP    string     `json:"created_ip"`
	IPAddress    string     `json:"ip_address"`
}

type object = map[string]any

func readMessage(w http.ResponseWriter, r *http.Request) (m message, err error) {
	if err = json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody)).Decode(&m); err != nil && !errors.Is(err, io.EOF) {
		return m, invalid("The body is not the JSON of this route, or is over 64 KiB")
	}
	return m, nil
}

// failure is an error with the status and fields that the worker API's contract gives it.
type failure struct {
	status     int
	code, text string
	fields     object
}

func (f *failure) Error() string { return f.text }

var errTooMany = &failure{status: http.StatusTooManyRequests, code: "RATE_LIMITED", text: "Too many requests; try again in a minute"}

func (g *Gate) failureOf(err error) *failure {
	if known, ok := errors.AsType[*failure](err); ok {
		return known
	}
	switch {
	case errors.Is(err, registry.ErrInvalid):
		return &failure{status: http.StatusBadRequest, code: "BAD_REQUEST", text: err.Error()}
	case errors.Is(err, registry.ErrForbidden):
		return &failure{status: http.StatusForbidden, code: "FORBIDDEN", text: err.Error()}
	case errors.Is(err, registry.ErrNotFound):
		return &failure{status: http.StatusNotFound, code: "NOT_FOUND", text: err.Error()}
	case errors.Is(err, errBusy):
		return errTooMany
	}
	g.troubles.Do(func() { g.Logger.Error("the gate could not answer", "error", err) })
	return &failure{status: http.StatusInternalServerError, code: "INTERNAL_ERROR", text: "Internal server error"}
}

func (g *Gate) answer(w http.ResponseWriter, body object, err error) {
	status := http.StatusOK
	if err != nil {
		f := g.failureOf(err)
		status, body = f.status, object{"success": false, "error": f.text, "code": f.code, "details": object{}}
		for name, value := range f.fields {
			body[name] = value
		}
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

// call is one POST of a sign-in page.
type call struct {
	message
	w      http.ResponseWriter
	r      *http.Request
	domain string
	actor  registry.Actor
}

func (c *call) serves(domain string) bool { return domain == c.domain }

func (c *call) setSession(id string, seconds int) {
	http.SetCookie(c.w, &http.Cookie{Name: sessionCookie, Value: id, Path: "/", MaxAge: seconds, Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode})
}

func (g *Gate) visitorRoutes() http.Handler {
	mux := http.NewServeMux()
	// Any method, since nginx sends a refused request on as it is.
	mux.HandleFunc(visitorPrefix+"login", func(w http.ResponseWriter, _ *http.Request) { servePage(w, "login", http.StatusUnauthorized) })
	mux.HandleFunc(visitorPrefix+"{page}", func(w http.ResponseWriter, r *http.Request) { servePage(w, r.PathValue("page"), http.StatusOK) })
	for name, serve := range map[string]func(*call) (object, error){
		"setup/validate": func(c *call) (object, error) { return g.describeSetup(c.Username, c.Token, c.serves) },
		"setup/register": func(c *call) (object, error) {
			id, err := g.register(c.r.Context(), c.Username, c.SetupToken, c.Credential, c.serves)
			return object{"success": true, "passkey_id": id}, err
		},
		"auth/challenge": func(c *call) (object, error) { return g.challenge(c.r.Context(), c.Username, c.domain) },
		"auth/verify":    g.signIn,
		"auth/logout":    g.signOut,
	} {
		mux.HandleFunc("POST "+visitorPrefix+name, func(w http.ResponseWriter, r *http.Request) {
			body, err := g.takeCall(w, r, serve)
			g.answer(w, body, err)
		})
	}
	return mux
}

func (g *Gate) takeCall(w http.ResponseWriter, r *http.Request, serve func(*call) (object, error)) (_ object, err error) {
	from := g.ClientAddr(r).Addr()
	if !from.IsValid() || (&visit{method: r.Method, host: r.Host, header: r.Header}).forged() {
		return nil, fault.New(registry.ErrForbidden, "A request from another site, or from an unknown address, is refused")
	} else if !g.signIns.Allow(w.Header(), ratelimit.Source(from)) {
		return nil, errTooMany
	}
	c := &call{w: w, domain: domainOf(r.Host), actor: registry.Actor{ID: "gate", Name: "visitor", From: from.String()}}
	if c.message, err = readMessage(w, r); err != nil {
		return nil, err
	}
	c.r = r.WithContext(registry.WithActor(r.Context(), c.actor))
	return serve(c)
}

func (g *Gate) describeSetup(name, token string, serves func(string) bool) (object, error) {
	setup, user, err := g.state.Load().setup(strings.TrimSpace(name), token, serves)
	if err != nil {
		return nil, err
	}
	return object{"success": true, "user_id": user.ID, "device_name": setup.Device, "challenge": randomBytes()}, nil
}

func (g *Gate) signIn(c *call) (object, error) {
	user, passkey, err := g.verify(c.r.Context(), c.actor, c.Username, c.domain, c.Challenge, c.Credential)
	if err != nil {
		return nil, err
	}
	id := rand.Text()
	seconds, err := g.openSession(c.r.Context(), id, grant{User: user.Name, Domain: c.domain, Passkey: passkey}, 0)
	if err == nil {
		c.setSession(id, seconds)
	}
	return object{"success": true}, err
}

func (g *Gate) signOut(c *call) (object, error) {
	err := g.endSession(c.r.Context(), cookieValue(c.r.Header, sessionCookie), "logout", c.serves)
	if err != nil && !errors.Is(err, errNoSession) {
		return nil, err
	}
	c.setSession("", -1)
	return object{"success": true}, nil
}
