package hub

import "context"

func (h *Hub) removeEphemeral(context.Context) {}
