package registry

import (
	"bytes"
	"context"
	"io"
	"time"

	"smartvpn/internal/store"
)

// BackupInfo describes a backup, and what restoring it needs.
type BackupInfo struct {
	CreatedAt time.Time `json:"createdAt"`
	Clients   int       `json:"clients"`
	// MasterKey seals the backup's secrets.
	MasterKey   MasterKey `json:"masterKey"`
	KeyIncluded bool      `json:"keyIncluded"`
	// OutsideFiles are files that the hub uses and the backup does not hold.
	OutsideFiles []string `json:"outsideFiles,omitempty"`
}

// BackupOptions are the choices for [Registry.Backup].
type BackupOptions struct {
	// WithoutKey leaves out the data folder's master key. Any other is always left out.
	WithoutKey bool
	// OutsideFiles is recorded as [BackupInfo.OutsideFiles].
	OutsideFiles []string
}

// Backup returns every record as of one moment, in the form that [Restore]
// reads. It is held in memory, so reading it slowly delays no change.
func (r *Registry) Backup(ctx context.Context, options BackupOptions) (io.Reader, error) {
	a, err := r.snapshot(ctx, options)
	if err != nil {
		return nil, err
	}
	return bytes.NewReader(a.marshal()), nil
}

func (r *Registry) snapshot(ctx context.Context, options BackupOptions) (a *archive, err error) {
	// Inside a write, no rotation can come between the key and the records.
	err = r.write(ctx, func(e *edit) (err error) {
		key := r.keyring.current()
		a = &archive{info: BackupInfo{
			CreatedAt: e.now, Clients: len(r.clients), OutsideFiles: options.OutsideFiles,
			MasterKey: key.MasterKey, KeyIncluded: key.Source == KeyInFolder && !options.WithoutKey,
		}}
		record := AuditRecord{Action: "hub.backup"}
		if a.info.KeyIncluded {
			a.keys, record.Detail = keySet{key}.reveal(), "with the master key"
		}
		e.audit(record)
		a.records, err = r.store.Range(ctx, store.Query{})
		return err
	})
	return a, err
}

// CheckBackup reads a backup to its end, checks its format and checksum, and
// describes it. It needs no master key.
func CheckBackup(backup io.Reader) (BackupInfo, error) {
	a, err := readArchive(backup)
	if err != nil {
		return BackupInfo{}, err
	}
	return a.info, nil
}
