package api

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"github.com/skip2/go-qrcode"

	"smartvpn/hub/internal/account"
	"smartvpn/registry"
	"smartvpn/wgconf"
)

const (
	streamInterval = time.Second
	// streamLife makes a forgotten tab or script ask again, and so pass the rate limit.
	streamLife    = 30 * time.Minute
	writeTimeout  = 10 * time.Second
	maxStreamPage = 500
	// maxStreams is for one caller.
	maxStreams = 16
)

// Backend is what the API needs of a hub beside the Manager.
type Backend struct {
	// Page is ListRegisteredClients with its totals.
	Page func(context.Context, Filter) (ClientPage, error)
	// Owned returns the client of that name or ID if it is the owner's.
	Owned    func(owner, name string) (registry.Entry, error)
	Accounts *account.Service
}

// ClientPage is the answer of listRegisteredClients, and the data of a stream's event.
type ClientPage struct {
	Clients []Client `json:"clients"`
	// Total counts the clients that the filter selects, whatever its offset and limit.
	Total   int     `json:"total"`
	Summary Summary `json:"summary"`
}

// Summary is about all the clients that the caller may see.
type Summary struct {
	Registered    int    `json:"registered"`
	Online        int    `json:"online"`
	BytesSent     uint64 `json:"bytesSent"`
	BytesReceived uint64 `json:"bytesReceived"`
	// Tags holds the first 200 in use.
	Tags []string `json:"tags"`
}

// Add counts one client.
func (s *Summary) Add(online bool, sent, received uint64) {
	s.Registered, s.BytesSent, s.BytesReceived = s.Registered+1, s.BytesSent+sent, s.BytesReceived+received
	if online {
		s.Online++
	}
}

type listInput struct {
	Tags   []string `query:"tag,explode" doc:"Only clients that have all of these tags."`
	Search string   `query:"search" maxLength:"200" doc:"Part of a name, description, address, tag or owner's name."`
	State  string   `query:"state" enum:"online,offline,disabled"`
	ID     string   `query:"id" doc:"Only the client with this ID, with its recent drops."`
	Offset int      `query:"offset" minimum:"0"`
	Limit  int      `query:"limit" minimum:"0" doc:"0 for all."`
}

func (in *listInput) filter(caller account.Caller) Filter {
	filter := Filter{Tags: in.Tags, Search: in.Search, State: in.State, ID: in.ID, Offset: in.Offset, Limit: in.Limit}
	if !caller.Admin {
		filter.Owner = caller.ID
	}
	return filter
}

// ConfigText is a new bundle's name and WireGuard config.
type ConfigText struct {
	ClientID        string `json:"clientId"`
	WireGuardConfig string `json:"wireguardConfig"`
}

// ConfigFiles says how to hand a bundle over.
type ConfigFiles struct {
	WireGuardFileName string `json:"wireguardFileName"`
	SmartVPNFileName  string `json:"smartvpnFileName"`
	// QR is a data URL, or empty if the config is too big for a QR code.
	QR string `json:"qr,omitempty"`
}

func routeLive(api huma.API, backend Backend) {
	route(api, "listRegisteredClients", "GET /clients", "List clients", http.StatusOK,
		func(ctx context.Context, in *listInput) (ClientPage, error) {
			return backend.Page(ctx, in.filter(account.CallerOf(ctx)))
		})
	route(api, "describeConfigFiles", "POST /config-files", "Name a bundle's files and draw its QR code; nothing is stored", http.StatusOK,
		func(_ context.Context, in *struct{ Body ConfigText }) (ConfigFiles, error) {
			return describeFiles(in.Body), nil
		})

	var streams slots
	huma.Register(api, operation("streamClients", "GET /events/stream", "Server-sent events named clients, each a page of the list", http.StatusOK),
		func(ctx context.Context, in *listInput) (*huma.StreamResponse, error) {
			caller := account.CallerOf(ctx)
			if !streams.take(caller.ID) {
				return nil, huma.Error429TooManyRequests("too many streams are open; close a tab")
			}
			if in.Limit == 0 || in.Limit > maxStreamPage {
				in.Limit = maxStreamPage
			}
			return &huma.StreamResponse{Body: func(out huma.Context) {
				defer streams.free(caller.ID)
				_, w := humago.Unwrap(out)
				stream(ctx, w, caller, func(now account.Caller) (ClientPage, error) { return backend.Page(ctx, in.filter(now)) })
			}}, nil
		})
}

// stream asks again who is calling before each event, so it ends with the caller's rights.
func stream(ctx context.Context, w http.ResponseWriter, caller account.Caller, page func(account.Caller) (ClientPage, error)) {
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	control := http.NewResponseController(w)
	// The server's own deadlines are for short requests. A writer that has none needs no change.
	_ = control.SetReadDeadline(time.Time{})
	ticker := time.NewTicker(streamInterval)
	defer ticker.Stop()
	for until, known := time.Now().Add(streamLife), true; known && time.Now().Before(until); {
		next, err := page(caller)
		if err != nil {
			return
		}
		data, err := json.Marshal(next)
		if err != nil {
			return
		}
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
		if _, err := fmt.Fprintf(w, "event: clients\ndata: %s\n\n", data); err != nil || control.Flush() != nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if caller.Again != nil {
			caller, known = caller.Again()
		}
	}
}

func describeFiles(text ConfigText) ConfigFiles {
	name := wgconf.FileName(text.ClientID)
	files := ConfigFiles{WireGuardFileName: name, SmartVPNFileName: strings.TrimSuffix(name, ".conf") + ".json"}
	const pixelsPerModule, maxQRBytes = 6, 2953
	if len(text.WireGuardConfig) > maxQRBytes {
		return files
	}
	if image, err := qrcode.Encode(text.WireGuardConfig, qrcode.Low, -pixelsPerModule); err == nil {
		files.QR = "data:image/png;base64," + base64.StdEncoding.EncodeToString(image)
	}
	return files
}

// slots counts each caller's streams. The zero value is ready.
type slots struct {
	mu    sync.Mutex
	taken map[string]int
}

func (s *slots) take(who string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.taken == nil {
		s.taken = map[string]int{}
	}
	if s.taken[who] >= maxStreams {
		return false
	}
	s.taken[who]++
	return true
}

func (s *slots) free(who string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.taken[who]--; s.taken[who] == 0 {
		delete(s.taken, who)
	}
}
