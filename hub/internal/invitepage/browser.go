package invitepage

import (
	"crypto/rand"
	"crypto/sha256"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"smartvpn/crypto"
	"smartvpn/hub/internal/api"
	"smartvpn/registry"
	"smartvpn/wgconf"
)

const (
	// keepVisit is how long a browser can have its file again: it may fetch a
	// download twice, and people press twice or reload.
	keepVisit = 5 * time.Minute
	// minVisitLen refuses a visit name that another could guess.
	minVisitLen = 26
)

// visits remembers, in memory only, the keys made for browsers. A visit is one
// showing of the button, and has a random name that only that browser knows.
type visits struct {
	mu   sync.Mutex
	kept map[[sha256.Size]byte]visit
}

type visit struct {
	key   crypto.PrivateKey
	until time.Time
}

func visitID(token, name string, from netip.Addr) [sha256.Size]byte {
	return sha256.Sum256([]byte(token + "\x00" + name + "\x00" + sourceOf(from).String()))
}

// fetch returns the bundle of a visit. A new one spends the token if it may. A
// repeated one is redeemed again, so that a disable or rotation ends it.
func (h *Handler) fetch(r *http.Request, token, name string, from netip.Addr, maySpend bool) (api.Bundle, error) {
	v, id, now := &h.visits, visitID(token, name, from), time.Now()
	v.mu.Lock()
	defer v.mu.Unlock()
	maps.DeleteFunc(v.kept, func(_ [sha256.Size]byte, old visit) bool { return now.After(old.until) })
	this, known := v.kept[id]
	if !known && !maySpend {
		return api.Bundle{}, api.Refuse(registry.ErrConflict, "this download has ended; if you have not saved the file, ask for a new invitation")
	} else if !known {
		this = visit{crypto.NewPrivateKey(), now.Add(keepVisit)}
	}
	bundle, err := h.config.Redeem(r.Context(), token, from, Keys{WireGuard: this.key.Public(), WireGuardPrivate: this.key})
	if err == nil {
		if v.kept == nil {
			v.kept = map[[sha256.Size]byte]visit{}
		}
		v.kept[id] = this
	}
	return bundle, err
}

// serveOffer shows the button, and spends nothing.
func (h *Handler) serveOffer(w http.ResponseWriter, r *http.Request, token string, from netip.Addr) {
	entry, err := h.config.Look(r.Context(), token, from)
	if err != nil {
		h.refusePage(w, from, err)
		return
	}
	h.view.show(w, http.StatusOK, page{
		Name: entry.ClientID, Visit: rand.Text(), URL: h.config.URL(token), WireGuard: h.config.WireGuard,
		Until: entry.InvitationExpiresAt.UTC().Format("2 January 2006, 15:04 MST"),
	})
}

// servePress answers the button with a page, and a bare POST, as from curl, with the file.
func (h *Handler) servePress(w http.ResponseWriter, r *http.Request, token string, from netip.Addr) {
	name := r.PostFormValue("visit")
	bare := len(name) < minVisitLen
	if bare {
		name = rand.Text()
	}
	var bundle api.Bundle
	err := api.Refuse(registry.ErrInvalid, "this hub serves no WireGuard; use the invitation with `hub connect`")
	if h.config.WireGuard {
		bundle, err = h.fetch(r, token, name, from, true)
	}
	switch {
	case err != nil && bare:
		status, message := h.refusal(from, err)
		http.Error(w, message, status)
	case err != nil:
		h.refusePage(w, from, err)
	case bare:
		sendFile(w, bundle)
	default:
		h.view.show(w, http.StatusOK, page{
			Name: bundle.Entry.ClientID, Visit: name, File: wgconf.FileName(bundle.Entry.ClientID),
			Config: bundle.WireGuardConfig, QR: qrImage(bundle.WireGuardConfig),
		})
	}
}

func (h *Handler) serveDownload(w http.ResponseWriter, r *http.Request, token string, from netip.Addr) {
	bundle, err := h.fetch(r, token, r.URL.Query().Get("download"), from, false)
	if err != nil {
		h.refusePage(w, from, err)
		return
	}
	sendFile(w, bundle)
}

func (h *Handler) refusePage(w http.ResponseWriter, from netip.Addr, err error) {
	status, message := h.refusal(from, err)
	h.view.show(w, status, page{Refusal: message})
}

func sendFile(w http.ResponseWriter, bundle api.Bundle) {
	// Phones add .txt to the name of a text type, and the apps then refuse the file.
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": wgconf.FileName(bundle.Entry.ClientID)}))
	_, _ = io.WriteString(w, bundle.WireGuardConfig)
}
