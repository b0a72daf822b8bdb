package hub

import (
	"context"
	"time"

	"smartvpn/registry"
)

// usageInterval is the most usage that a crash loses.
const usageInterval = 10 * time.Second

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
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			if err := h.flushUsage(); err != nil {
				h.log.Warn("usage was not saved, and will be tried again", "error", err)
			}
		}
	}
}
