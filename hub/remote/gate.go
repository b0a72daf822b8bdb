package remote

import (
	"context"
	"net/http"

	"smartvpn/hub"
)

// GatePolicy is [hub.Hub.GatePolicy].
func (h *Hub) GatePolicy(ctx context.Context) (hub.GatePolicy, error) {
	return call[hub.GatePolicy](ctx, h, http.MethodGet, "/gate", nil)
}

// ChangeGate is [hub.Hub.ChangeGate].
func (h *Hub) ChangeGate(ctx context.Context, change hub.GateChange) error {
	_, err := call[struct{}](ctx, h, http.MethodPatch, "/gate", change)
	return err
}

// CreateGateSetupToken is [hub.Hub.CreateGateSetupToken].
func (h *Hub) CreateGateSetupToken(ctx context.Context, request hub.GateSetupRequest) (hub.GateSecret, error) {
	return call[hub.GateSecret](ctx, h, http.MethodPost, "/gate/setup-tokens", request)
}

// CreateGateToken is [hub.Hub.CreateGateToken].
func (h *Hub) CreateGateToken(ctx context.Context, request hub.GateTokenRequest) (hub.GateSecret, error) {
	return call[hub.GateSecret](ctx, h, http.MethodPost, "/gate/tokens", request)
}

// CreateGateWorker is [hub.Hub.CreateGateWorker].
func (h *Hub) CreateGateWorker(ctx context.Context, request hub.GateWorkerRequest) (hub.GateSecret, error) {
	return call[hub.GateSecret](ctx, h, http.MethodPost, "/gate/workers", request)
}
