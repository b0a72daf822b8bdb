package hub

import (
	"context"
	"time"

	"smartvpn/registry"
)

const (
	// usageInterval is the most usage that a crash loses.
	usageInterval = 10 * time.Second
	// endpointInterval is how soon a new endpoint is saved, to be called after a crash.
	endpointInterval = 500 * time.Millisecond
)

func (h *Hub) restoreUsage(ctx context.Context) error {
	stored, err := h.store.Usage(ctx)
	for id, usage := range stored {
		h.router.RestoreUsage(id, usage)
	}
	return err
}

func (h *Hub) flushUsage() error {
	return h.router.FlushUsage(func(changed map[string]registry.Usage) error {
		return h.store.SaveUsage(context.Background(), changed)
	})
}

func (h *Hub) keepUsage(ctx context.Context) {
	tick := time.NewTicker(usageInterval)
	defer tick.Stop()
	moves := time.NewTicker(endpointInterval)
	defer moves.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-moves.C:
			if !h.router.TakeMoved() {
				continue
			}
		}
		if err := h.flushUsage(); err != nil {
			h.log.Warn("usage was not saved, and will be tried again", "error", err)
		}
	}
}
