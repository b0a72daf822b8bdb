package hub

import "context"

// warnOfFindings adds the worst findings of the doctor to the warnings of a starting hub.
func (h *Hub) warnOfFindings(context.Context) {}
