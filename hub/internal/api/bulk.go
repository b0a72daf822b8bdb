package api

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"smartvpn/registry"
)

// MaxBulkBody is the limit on a request that registers many clients.
const MaxBulkBody = 64 << 20

type bulkManager interface {
	CreateClients(ctx context.Context, clients []registry.Change) ([]Bundle, error)
}

// NewClients are clients to register together.
type NewClients struct {
	Clients []ClientChange `json:"clients"`
}

// BundleList has a bundle for each new client, in the order of the request.
type BundleList struct {
	Bundles []Bundle `json:"bundles"`
}

// RefusedClient is a [registry.ClientError] on the wire.
type RefusedClient struct {
	Index  int    `json:"index"`
	Name   string `json:"clientId"`
	Reason string `json:"reason"`
}

// BulkProblem is a problem document that may say which client was refused.
type BulkProblem struct {
	huma.ErrorModel
	Client *RefusedClient `json:"client,omitempty"`
}

func routeBulk(api huma.API, m Manager) {
	op := operation("createClients", "POST /bulk/clients", "Register all of these clients or none", http.StatusCreated)
	op.MaxBodyBytes, op.BodyReadTimeout = MaxBulkBody, time.Minute
	huma.Register(api, op, func(ctx context.Context, in *struct{ Body NewClients }) (*reply[BundleList], error) {
		changes := make([]registry.Change, len(in.Body.Clients))
		for i, client := range in.Body.Clients {
			var err error
			if changes[i], err = client.parse(); err != nil {
				return nil, bulkProblem(RefuseClient(i, client.Change, err))
			}
		}
		bundles, err := m.CreateClients(ctx, changes)
		return &reply[BundleList]{BundleList{bundles}}, bulkProblem(err)
	})
}

// RefuseClient says that err is about the client at index.
func RefuseClient(index int, client registry.Change, err error) error {
	name, _ := client.ClientID.Get()
	return &registry.ClientError{Index: index, Name: name, Err: err}
}

func bulkProblem(err error) error {
	refused, ok := errors.AsType[*registry.ClientError](err)
	if !ok {
		return problem(err)
	}
	status := StatusOf(err)
	return &BulkProblem{
		huma.ErrorModel{Status: status, Title: http.StatusText(status), Detail: err.Error()},
		&RefusedClient{refused.Index, refused.Name, refused.Err.Error()},
	}
}
