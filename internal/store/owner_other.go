//go:build !unix

package store

import "io/fs"

// CopyOwner does nothing here, where a file inherits its folder's access rules.
func CopyOwner(string, fs.FileInfo) error { return nil }
