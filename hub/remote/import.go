package remote

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"smartvpn/hub"
)

// Import is [hub.Hub.Import].
func (h *Hub) Import(ctx context.Context, request hub.ImportRequest) (report hub.ImportReport, err error) {
	if h.closed.Load() {
		return report, hub.ErrClosed
	}
	if err := request.CheckSize(); err != nil {
		return report, err
	}
	if request.File == nil {
		request.File = []byte{}
	}
	// The file may be larger than what call sends.
	body, err := json.Marshal(request)
	if err != nil {
		return report, err
	}
	post, err := h.rawRequest(ctx, http.MethodPost, "/import", body)
	if err != nil {
		return report, err
	}
	response, err := h.http.Do(post)
	if err != nil {
		return report, fmt.Errorf("no answer from the hub: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return report, refusal(response)
	}
	if err := json.NewDecoder(response.Body).Decode(&report); err != nil {
		return report, fmt.Errorf("reading the hub's answer: %w", err)
	}
	return report, nil
}
