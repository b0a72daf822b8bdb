package remote

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"smartvpn/hub"
)

// Audit is [hub.Hub.Audit].
func (h *Hub) Audit(ctx context.Context, filter hub.AuditFilter) (hub.AuditTrail, error) {
	query := url.Values{
		"client": {filter.Client}, "id": filter.IDs, "owner": {filter.Owner}, "action": {filter.Action}, "actor": {filter.Actor},
		"after": {fmt.Sprint(filter.After)}, "before": {fmt.Sprint(filter.Before)},
		"limit": {fmt.Sprint(filter.Limit)}, "forward": {fmt.Sprint(filter.Forward)},
	}
	if filter.IDs != nil {
		// A query cannot spell an empty set, so add an ID that no client has.
		query["id"] = append([]string{"-"}, filter.IDs...)
	}
	for name, instant := range map[string]time.Time{"since": filter.Since, "until": filter.Until} {
		if !instant.IsZero() {
			query.Set(name, instant.UTC().Format(time.RFC3339Nano))
		}
	}
	return call[hub.AuditTrail](ctx, h, http.MethodGet, "/audit?"+query.Encode(), nil)
}
