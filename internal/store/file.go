package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// CreateFile has fill write a temporary file of mode 0600, then gives it the
// name path, durably. A crash leaves the whole file or none. If path exists it
// is left alone, and the error is [fs.ErrExist].
func CreateFile(path string, fill func(temporary string) error) error {
	return writeBeside(path, fill, Publish)
}

// ReplaceFile gives the file at path, or the one it links to, new content and
// keeps its owner and mode. A crash leaves the old content or the new.
func ReplaceFile(path string, content []byte) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if err := removeTemporaries(path); err != nil {
		return err
	}
	return writeBeside(path, func(temporary string) error {
		return errors.Join(os.WriteFile(temporary, content, 0o600), CopyOwner(temporary, info), os.Chmod(temporary, info.Mode().Perm()))
	}, func(temporary, path string) error {
		if err := os.Rename(temporary, path); err != nil {
			return err
		}
		return SyncDir(filepath.Dir(path))
	})
}

// RemoveFile durably removes path, with any copy that a crashed write left.
func RemoveFile(path string) error {
	if err := removeTemporaries(path); err != nil {
		return err
	}
	if err := os.Remove(path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

func temporaryPrefix(path string) string { return "." + filepath.Base(path) + ".new-" }

func removeTemporaries(path string) error {
	entries, err := os.ReadDir(filepath.Dir(path))
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), temporaryPrefix(path)) {
			err = errors.Join(err, os.Remove(filepath.Join(filepath.Dir(path), entry.Name())))
		}
	}
	return err
}

func writeBeside(path string, fill func(temporary string) error, place func(temporary, path string) error) error {
	file, err := os.CreateTemp(filepath.Dir(path), temporaryPrefix(path)+"*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(fill(file.Name()), file.Sync(), file.Close()); err != nil {
		return err
	}
	return place(file.Name(), path)
}

// Publish durably gives a synced file the name path; its old name may remain.
// If path exists it is left alone, and the error is [fs.ErrExist].
func Publish(temporary, path string) error {
	if err := os.Link(temporary, path); err != nil {
		// Some file systems have no hard links; a rename would replace a file, so look first.
		if _, err := os.Lstat(path); err == nil {
			return fs.ErrExist
		}
		if err := os.Rename(temporary, path); err != nil {
			return err
		}
	}
	return SyncDir(filepath.Dir(path))
}

// SyncDir makes the names in a folder durable.
func SyncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
