package api

import (
	"context"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"smartvpn/registry"
)

const (
	// DefaultAuditLimit is the size of a page of events when none is asked for.
	DefaultAuditLimit = 100
	// MaxAuditLimit is the size of the largest page.
	MaxAuditLimit = 10_000
)

// AuditFilter selects the events that meet all of its non-zero fields.
type AuditFilter struct {
	Client  string    `query:"client" doc:"Every client that has had this name."`
	IDs     []string  `query:"id,explode" doc:"Only the clients with these IDs."`
	Owner   string    `query:"owner" doc:"Only what belongs to the user with this ID. A member always gets their own."`
	Action  string    `query:"action" doc:"An action, or the start of one."`
	Actor   string    `query:"actor" doc:"The name of who made the change."`
	Since   time.Time `query:"since" doc:"At or after this time."`
	Until   time.Time `query:"until" doc:"Before this time."`
	After   uint64    `query:"after" doc:"Only events with a greater seq."`
	Before  uint64    `query:"before" doc:"Only events with a smaller seq."`
	Limit   int       `query:"limit" doc:"100 unless given; at most 10000."`
	Forward bool      `query:"forward" doc:"Return the oldest matches rather than the newest."`
}

// AuditTrail is a page of events, oldest first.
type AuditTrail struct {
	Events []registry.AuditRecord `json:"events"`
	// Cursor, as After with Forward, selects what comes after this page.
	Cursor uint64 `json:"cursor"`
}

type auditManager interface {
	Audit(ctx context.Context, filter AuditFilter) (AuditTrail, error)
}

func routeAudit(api huma.API, m Manager) {
	route(api, "listAuditEvents", "GET /audit", "List changes, sessions and refusals", http.StatusOK,
		func(ctx context.Context, in *AuditFilter) (AuditTrail, error) { return m.Audit(ctx, *in) })
}
