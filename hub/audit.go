package hub

import (
	"context"

	"smartvpn/hub/internal/router"
)

// journal records sessions and refusals.
type journal struct{}

func (h *Hub) observe(router.Event) {}

func (h *Hub) keepJournal(context.Context) {}
