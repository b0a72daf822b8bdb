//go:build unix

package store

import (
	"io/fs"
	"os"
	"syscall"
)

// CopyOwner gives path the owner of model, so that what root writes for a
// service stays readable by it. For other users it does nothing.
func CopyOwner(path string, model fs.FileInfo) error {
	owner, ok := model.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, int(owner.Uid), int(owner.Gid))
}
