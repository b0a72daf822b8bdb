package remote

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"smartvpn/hub"
	"smartvpn/registry"
)

// Backup is [hub.Hub.Backup]. ctx also bounds the reading.
func (h *Hub) Backup(ctx context.Context, options hub.BackupOptions) (io.ReadCloser, error) {
	if h.closed.Load() {
		return nil, hub.ErrClosed
	}
	request, err := h.newRequest(ctx, http.MethodPost, "/backup", options)
	if err != nil {
		return nil, err
	}
	response, err := h.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no answer from the hub: %w", err)
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		return nil, refusal(response)
	}
	return response.Body, nil
}

// RotateMasterKey is [hub.Hub.RotateMasterKey]. The keys are those of the
// serving hub's environment and files, not of this process's.
func (h *Hub) RotateMasterKey(ctx context.Context) (registry.Rotation, error) {
	return call[registry.Rotation](ctx, h, http.MethodPost, "/vault/rotate", nil)
}
