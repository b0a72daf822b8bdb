package account

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestEachCallerHasALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newTeam(t)
		busy, err := s.CreateKey(t.Context(), "busy")
		check(t, err)
		quiet, err := s.CreateKey(t.Context(), "quiet")
		check(t, err)
		handler := s.Front(Site{
			API:        http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}),
			ClientAddr: func(r *http.Request) netip.AddrPort { return netip.MustParseAddrPort(r.RemoteAddr) },
		})[0].Handler
		want := func(key string, status int) {
			t.Helper()
			request, answer := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/api/v1/me", nil), httptest.NewRecorder()
			request.Header.Set("X-Api-Key", key)
			if handler.ServeHTTP(answer, request); answer.Code != status {
				t.Fatalf("got %d with %v, want %d", answer.Code, answer.Header(), status)
			}
		}
		for range userLimit {
			want(busy, http.StatusOK)
		}
		want(busy, http.StatusTooManyRequests)
		want(quiet, http.StatusOK)
		time.Sleep(time.Minute)
		want(busy, http.StatusOK)
	})
}
