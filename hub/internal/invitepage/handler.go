// Package invitepage serves invitations on the public listener: a page for
// browsers, and the exchange of `hub connect URL`. Call [New].
package invitepage

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/netip"

	"smartvpn/crypto"
	"smartvpn/hub/internal/api"
	"smartvpn/internal/invitation"
	"smartvpn/registry"
)

// Keys are those that a redemption registers.
type Keys struct {
	Noise, WireGuard crypto.PublicKey
	// WireGuardPrivate is set if the pair was made here, for a browser.
	WireGuardPrivate crypto.PrivateKey
}

// Config is what the handler needs of the hub.
type Config struct {
	HubKey crypto.PrivateKey
	// WireGuard says whether the hub serves it, and so has anything to give a browser.
	WireGuard bool
	Logger    *slog.Logger
	URL       func(token string) string
	// Look checks a token without spending it.
	Look   func(ctx context.Context, token string, from netip.Addr) (registry.Entry, error)
	Redeem func(ctx context.Context, token string, from netip.Addr, keys Keys) (api.Bundle, error)
}

// Handler serves invitations.
type Handler struct {
	config   Config
	view     *view
	failures failures
	visits   visits
}

// New returns a handler. It starts no goroutine.
func New(config Config) *Handler { return &Handler{config: config, view: newView()} }

// Serve answers a request from an address. token is the rest of the path, empty for a device.
func (h *Handler) Serve(w http.ResponseWriter, r *http.Request, token string, from netip.Addr) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Robots-Tag", "noindex")
	header.Set("Content-Security-Policy", h.view.policy)
	r.Body = http.MaxBytesReader(w, r.Body, invitation.MaxRequest)
	switch post := r.Method == http.MethodPost; {
	case !post && r.Method != http.MethodGet && r.Method != http.MethodHead:
		header.Set("Allow", "GET, HEAD, POST")
		http.Error(w, "an invitation takes GET, HEAD or POST", http.StatusMethodNotAllowed)
	case !from.IsValid():
		http.Error(w, "the proxy in front of the hub did not say where this request is from; tell the hub's operator", http.StatusBadRequest)
	case h.failures.exceeded(from):
		header.Set("Retry-After", "60")
		http.Error(w, "too many failed attempts from this address; try again in a minute", http.StatusTooManyRequests)
	case post && token == "":
		h.serveDevice(w, r, from)
	case post:
		h.servePress(w, r, token, from)
	case r.URL.Query().Has("download"):
		h.serveDownload(w, r, token, from)
	default:
		h.serveOffer(w, r, token, from)
	}
}

func (h *Handler) serveDevice(w http.ResponseWriter, r *http.Request, from netip.Addr) {
	body, err := io.ReadAll(r.Body)
	if err == nil {
		body, err = invitation.Receive(h.config.HubKey, body, func(request invitation.Request, key crypto.PublicKey) (answer invitation.Answer) {
			bundle, err := h.config.Redeem(r.Context(), request.Token, from, Keys{Noise: key, WireGuard: request.WGPublicKey})
			if err == nil {
				answer.Config, err = json.Marshal(bundle.SmartVPNConfig)
			}
			if err != nil {
				_, answer.Refusal = h.refusal(from, err)
			}
			return answer
		})
	}
	if err != nil {
		h.failures.add(from)
		http.Error(w, "this is not the hub that made the invitation, or the URL is damaged; check it, or ask for a new one", http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	_, _ = w.Write(body)
}

// refusal counts a failure, and returns what a stranger may be told of it.
func (h *Handler) refusal(from netip.Addr, err error) (status int, message string) {
	h.failures.add(from)
	switch {
	case errors.Is(err, registry.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, registry.ErrConflict):
		status = http.StatusGone
	case errors.Is(err, registry.ErrInvalid):
		status = http.StatusBadRequest
	default:
		if !errors.Is(err, context.Canceled) && !errors.Is(err, api.ErrClosed) {
			h.config.Logger.Error("an invitation could not be served", "error", err)
		}
		return http.StatusServiceUnavailable, "the hub cannot serve invitations now; try again later"
	}
	h.config.Logger.Debug("invitation refused", "from", from, "reason", err)
	return status, err.Error()
}
