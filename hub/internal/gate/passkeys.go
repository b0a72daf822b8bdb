package gate

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"smartvpn/internal/fault"
	"smartvpn/registry"
)

const (
	ticketLife         = time.Minute
	maxTickets         = 65536
	maxPasskeysPerUser = 50
	maxSessionsPerUser = 50
	minSessionIDLen    = 22
)

var (
	errSetupToken = fault.New(registry.ErrForbidden, "Invalid or expired setup token")
	// errSignIn is the same for every cause, so that it reveals no user.
	errSignIn = fault.New(registry.ErrForbidden, "The passkey was not accepted")
	errBusy   = errors.New("too many sign-ins are under way; try again in a minute")
)

// tickets are good once, for a minute. The zero value is ready.
type tickets struct {
	mu sync.Mutex
	// Two generations, so that the old one can be dropped whole.
	young, old map[string]time.Time
	turned     time.Time
}

func (t *tickets) issue(parts ...string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if now.Sub(t.turned) > ticketLife {
		t.old, t.young, t.turned = t.young, map[string]time.Time{}, now
	}
	if len(t.young) >= maxTickets {
		return errBusy
	}
	t.young[digest(string(encode(parts)))] = now.Add(ticketLife)
	return nil
}

func (t *tickets) spend(parts ...string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	key, now := digest(string(encode(parts))), time.Now()
	good := now.Before(t.young[key]) || now.Before(t.old[key])
	delete(t.young, key)
	delete(t.old, key)
	return good
}

// credential is a PublicKeyCredential as JSON, with binary fields in any base64.
type credential struct {
	ID       string         `json:"id"`
	RawID    string         `json:"rawId"`
	Type     string         `json:"type"`
	Response map[string]any `json:"response"`
}

func base64URL(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

func (c credential) normal() []byte {
	id := base64URL(anyBase64(cmp.Or(c.RawID, c.ID)))
	normal := credential{ID: id, RawID: id, Type: c.Type, Response: map[string]any{}}
	for _, name := range []string{"attestationObject", "clientDataJSON", "authenticatorData", "signature"} {
		if text, ok := c.Response[name].(string); ok {
			normal.Response[name] = base64URL(anyBase64(text))
		}
	}
	return encode(normal)
}

// owner is a user as one host's relying party sees them.
type owner struct {
	*User
	domain string
}

func (o owner) WebAuthnID() []byte          { return []byte(strconv.Itoa(o.ID)) }
func (o owner) WebAuthnName() string        { return o.Name }
func (o owner) WebAuthnDisplayName() string { return cmp.Or(o.DisplayName, o.Name) }

func (o owner) WebAuthnCredentials() (credentials []webauthn.Credential) {
	for _, key := range o.Passkeys {
		if key.Domain == o.domain {
			credentials = append(credentials, webauthn.Credential{
				ID: anyBase64(key.ID), PublicKey: key.PublicKey, Authenticator: webauthn.Authenticator{SignCount: key.SignCount},
				Flags: webauthn.CredentialFlags{BackupEligible: key.BackupEligible, BackupState: key.BackupState},
			})
		}
	}
	return credentials
}

// ceremony accepts the host on any port, since neither cookies nor passkeys tell ports apart.
func (o owner) ceremony(client protocol.CollectedClientData) (*webauthn.WebAuthn, webauthn.SessionData, error) {
	session := webauthn.SessionData{
		Challenge: client.Challenge, RelyingPartyID: o.domain, UserID: o.WebAuthnID(),
		UserVerification: protocol.VerificationRequired, CredParams: webauthn.CredentialParametersDefault(),
	}
	if origin, err := url.Parse(client.Origin); err != nil || origin.Scheme != "https" || origin.Hostname() != o.domain {
		return nil, session, errors.New("it was made for another origin")
	}
	party, err := webauthn.New(&webauthn.Config{RPID: o.domain, RPDisplayName: o.domain, RPOrigins: []string{client.Origin}})
	return party, session, err
}

// setup returns an unused setup token of that user's, for a host that serves accepts.
func (s *state) setup(name, token string, serves func(domain string) bool) (*grant, *User, error) {
	setup := s.setups.rows[setupDigest(token)]
	user := s.holder(setup, time.Now())
	if user == nil || !strings.EqualFold(user.Name, name) || !serves(setup.Domain) {
		return nil, nil, errSetupToken
	}
	return setup, user, nil
}

// register spends a setup token on a passkey. The token is the proof, so any challenge will do.
func (g *Gate) register(ctx context.Context, name, token string, given credential, serves func(string) bool) (id string, err error) {
	err = g.write(ctx, func(e *edit) error {
		setup, user, err := e.setup(name, token, serves)
		if err != nil {
			return err
		}
		made, err := owner{user, setup.Domain}.newCredential(given)
		if err != nil {
			return invalid("The passkey cannot be registered: %.200s", err.Error())
		}
		id = base64URL(made.ID)
		for _, other := range e.users.rows {
			if slices.ContainsFunc(other.Passkeys, func(key Passkey) bool { return key.ID == id }) {
				return invalid("This passkey is registered already")
			}
		}
		if len(user.Passkeys) >= maxPasskeysPerUser {
			return invalid("A user has at most %d passkeys; ask for one to be removed", maxPasskeysPerUser)
		}
		after := *user
		after.UpdatedAt, after.Passkeys = e.now, append(slices.Clone(user.Passkeys), Passkey{
			ID: id, Name: setup.Device, Domain: setup.Domain, PublicKey: made.PublicKey, SignCount: made.Authenticator.SignCount,
			BackupEligible: made.Flags.BackupEligible, BackupState: made.Flags.BackupState, CreatedAt: e.now,
		})
		e.users.put(e, user.Name, &after)
		e.setups.put(e, setupDigest(token), nil)
		e.Audit("gate.passkey.register", "", user.Name+" for "+setup.Domain+": "+setup.Device)
		e.touch()
		return nil
	})
	return id, err
}

func (o owner) newCredential(given credential) (*webauthn.Credential, error) {
	parsed, err := protocol.ParseCredentialCreationResponseBytes(given.normal())
	if err != nil {
		return nil, err
	}
	party, session, err := o.ceremony(parsed.Response.CollectedClientData)
	if err != nil {
		return nil, err
	}
	return party.CreateCredential(o, session, parsed)
}

// challenge answers for a name that cannot sign in as for one that can, with a lasting decoy.
func (g *Gate) challenge(ctx context.Context, name, domain string) (map[string]any, error) {
	key, err := g.Store.Secret(ctx, decoyKeyName, func() ([]byte, error) { return randomBytes(), nil })
	if err != nil {
		return nil, err
	}
	name = strings.ToLower(name)
	decoy := hmac.New(sha256.New, key)
	decoy.Write([]byte(domain + ":" + name))
	credentials := []webauthn.Credential{{ID: decoy.Sum(nil)}}
	if user := g.state.Load().admitted(name, domain); user != nil {
		if own := (owner{user, domain}).WebAuthnCredentials(); own != nil {
			credentials = own
		}
	}
	var allowed []map[string]string
	for _, each := range credentials {
		allowed = append(allowed, map[string]string{"id": base64URL(each.ID), "type": "public-key"})
	}
	challenge := randomBytes()
	return map[string]any{"challenge": challenge, "allowCredentials": allowed, "timeout": ticketLife.Milliseconds()},
		g.challenges.issue(base64URL(challenge), name, domain)
}

// verify returns the user whom an answer to a challenge proves, and the passkey's ID.
func (g *Gate) verify(ctx context.Context, actor registry.Actor, name, domain, challenge string, given credential) (user *User, id string, err error) {
	challenge = base64URL(anyBase64(challenge))
	cause := errors.New("the challenge is unknown, spent or too old")
	if g.challenges.spend(challenge, strings.ToLower(name), domain) {
		err = g.write(ctx, func(e *edit) error {
			if user, id, cause = e.checkAssertion(name, domain, challenge, given); cause != nil {
				return errSignIn
			}
			return nil
		})
	}
	if cause != nil {
		g.recordRefusal(ctx, "signin", actor, strconv.QuoteToASCII(name[:min(len(name), 128)])+" at "+domain+": "+cause.Error())
		return nil, "", errSignIn
	}
	return user, id, err
}

func (e *edit) checkAssertion(name, domain, challenge string, given credential) (*User, string, error) {
	user := e.admitted(name, domain)
	if user == nil {
		return nil, "", errors.New("no such user may enter")
	}
	parsed, err := protocol.ParseCredentialRequestResponseBytes(given.normal())
	if err != nil {
		return nil, "", err
	}
	o := owner{user, domain}
	party, session, err := o.ceremony(parsed.Response.CollectedClientData)
	if err != nil {
		return nil, "", err
	}
	session.Challenge = challenge
	used, err := party.ValidateLogin(o, session, parsed)
	if err != nil {
		return nil, "", err
	} else if used.Authenticator.CloneWarning {
		return nil, "", errors.New("its counter went back, so the passkey may have been copied")
	}
	after := *user
	after.Passkeys = slices.Clone(user.Passkeys)
	key := &after.Passkeys[slices.IndexFunc(after.Passkeys, func(key Passkey) bool { return bytes.Equal(anyBase64(key.ID), used.ID) })]
	key.SignCount, key.BackupState = used.Authenticator.SignCount, used.Flags.BackupState
	e.users.put(e, user.Name, &after)
	return &after, key.ID, nil
}

// openSession lasts for the host's time, or for seconds if that is shorter and not 0.
func (g *Gate) openSession(ctx context.Context, id string, session grant, seconds int) (lasts int, err error) {
	err = g.write(ctx, func(e *edit) error {
		user := e.admitted(session.User, session.Domain)
		if user == nil {
			return errSignIn
		} else if e.sessions.rows[digest(id)] != nil {
			return invalid("session_id is in use")
		}
		if lasts = e.hosts.get(session.Domain).SessionSecs; seconds > 0 {
			lasts = min(lasts, seconds)
		}
		var own []*grant
		for _, other := range e.sessions.rows {
			if other.User == user.Name {
				own = append(own, other)
			}
		}
		if len(own) >= maxSessionsPerUser {
			first := slices.MinFunc(own, func(a, b *grant) int { return a.ExpiresAt.Compare(b.ExpiresAt) })
			e.sessions.removeIf(e, func(other *grant) bool { return other == first })
		}
		session.User, session.ExpiresAt = user.Name, e.now.Add(time.Duration(lasts)*time.Second)
		e.sessions.put(e, digest(id), &session)
		e.Audit("session.gate.signin", "", user.Name+" at "+session.Domain)
		return nil
	})
	return lasts, err
}

var errNoSession = fault.New(registry.ErrNotFound, "Session not found")

func (g *Gate) endSession(ctx context.Context, id, reason string, serves func(domain string) bool) error {
	// A stranger's guess must not take the lock.
	if g.state.Load().sessions.rows[digest(id)] == nil {
		return errNoSession
	}
	return g.write(ctx, func(e *edit) error {
		session := e.sessions.rows[digest(id)]
		if session == nil || !serves(session.Domain) {
			return errNoSession
		}
		e.sessions.put(e, digest(id), nil)
		e.Audit("session.gate.signout", "", session.User+" at "+session.Domain+": "+reason)
		return nil
	})
}
