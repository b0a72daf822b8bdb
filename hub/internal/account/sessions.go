package account

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"slices"
	"time"

	"smartvpn/internal/fault"
	"smartvpn/registry"
)

const (
	sessionLife        = 30 * 24 * time.Hour
	maxSessionsPerUser = 20
	linkLife           = 10 * time.Minute
)

// session is a signed-in browser.
type session struct {
	User      string    `json:"user"`
	ExpiresAt time.Time `json:"expiresAt"`
}

// hashToken suits tokens of 130 random bits, which need no slow hash.
func hashToken(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// startSession also clears out everyone's expired sessions, and the user's oldest past the limit.
func (s *Service) startSession(e *edit, userID string) (token string) {
	var own []string
	for hash, other := range s.sessions {
		if time.Now().After(other.ExpiresAt) {
			e.delete(sessionPrefix + hash)
		} else if other.User == userID {
			own = append(own, hash)
		}
	}
	if len(own) >= maxSessionsPerUser {
		e.delete(sessionPrefix + slices.MinFunc(own, func(a, b string) int { return s.sessions[a].ExpiresAt.Compare(s.sessions[b].ExpiresAt) }))
	}
	token = rand.Text()
	e.put(sessionPrefix+hashToken(token), session{userID, time.Now().UTC().Add(sessionLife)})
	return token
}

func (s *Service) endSessions(e *edit, userID string) {
	for hash, other := range s.sessions {
		if other.User == userID {
			e.delete(sessionPrefix + hash)
		}
	}
}

func (s *Service) signOut(ctx context.Context, token string) error {
	return s.write(ctx, func(e *edit) error {
		if _, exists := s.sessions[hashToken(token)]; exists {
			e.delete(sessionPrefix + hashToken(token))
		}
		return nil
	})
}

func (s *Service) bySession(token string) (Caller, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	found := s.sessions[hashToken(token)]
	caller, ok := s.callerFor(found.User)
	caller.InBrowser, caller.Again = true, func() (Caller, bool) { return s.bySession(token) }
	return caller, ok && time.Now().Before(found.ExpiresAt)
}

// NewLink returns a path that signs one browser in as the local user, and when it lapses.
func (s *Service) NewLink() (path string, expires time.Time) {
	token, expires := rand.Text(), time.Now().UTC().Add(linkLife).Truncate(time.Second)
	s.onceMu.Lock()
	defer s.onceMu.Unlock()
	maps.DeleteFunc(s.links, func(_ string, lapses time.Time) bool { return time.Now().After(lapses) })
	s.links[hashToken(token)] = expires
	return "auth/link?token=" + token, expires
}

func (s *Service) redeemLink(ctx context.Context, link string) (token string, err error) {
	s.onceMu.Lock()
	expires := s.links[hashToken(link)]
	delete(s.links, hashToken(link))
	s.onceMu.Unlock()
	if time.Now().After(expires) {
		return "", fault.New(registry.ErrForbidden, "This link has been used, or is more than ten minutes old.")
	}
	err = s.write(ctx, func(e *edit) error {
		token = s.startSession(e, LocalUser)
		e.Audit("user.signin", "", LocalUser)
		return nil
	})
	return token, err
}
