package api

import (
	"context"
	"io"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"smartvpn/registry"
)

// BackupOptions are the choices for a backup.
type BackupOptions struct {
	WithoutKey bool `json:"withoutKey,omitempty" doc:"Leave out the data folder's master key. Any other is always left out."`
}

type backupManager interface {
	// Backup returns a snapshot of the hub, which the caller reads and closes.
	Backup(ctx context.Context, options BackupOptions) (io.ReadCloser, error)
	// RotateMasterKey seals every secret again under a newer master key.
	RotateMasterKey(ctx context.Context) (registry.Rotation, error)
}

type backupInput struct{ Body *BackupOptions }

func routeBackup(api huma.API, m Manager) {
	const contentType = "application/octet-stream"
	backup := operation("backup", "POST /backup", "Take a backup", http.StatusOK)
	backup.Responses = map[string]*huma.Response{
		"200": {Description: "The backup file", Content: map[string]*huma.MediaType{contentType: {}}},
	}
	huma.Register(api, backup, func(ctx context.Context, in *backupInput) (*huma.StreamResponse, error) {
		if in.Body == nil {
			in.Body = &BackupOptions{}
		}
		snapshot, err := m.Backup(ctx, *in.Body)
		if err != nil {
			return nil, problem(err)
		}
		return &huma.StreamResponse{Body: func(response huma.Context) {
			defer snapshot.Close()
			response.SetHeader("Content-Type", contentType)
			// A backup states its length, so its reader notices a failure here.
			_, _ = io.Copy(response.BodyWriter(), snapshot)
		}}, nil
	})
	route(api, "rotateMasterKey", "POST /vault/rotate", "Seal every secret under a newer master key", http.StatusOK,
		func(ctx context.Context, _ *struct{}) (registry.Rotation, error) { return m.RotateMasterKey(ctx) })
}
