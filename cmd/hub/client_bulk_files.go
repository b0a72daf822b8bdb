package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/text/unicode/norm"

	"smartvpn/hub"
)

// clientsAtOnce have their files written together, so that the disk can merge the syncs.
const clientsAtOnce = 50

// checkRowFiles finds out, changing nothing, whether writeAllFiles would succeed.
func checkRowFiles(dir string, rows []clientRow) error {
	owners := map[string]clientRow{}
	for _, row := range rows {
		files := filesFor(dir, row.name())
		for _, path := range []string{files.smartVPN, files.wireGuard} {
			// Some file systems ignore letter case and how an accent is encoded.
			key := strings.ToLower(norm.NFC.String(path))
			if other, taken := owners[key]; taken {
				return fmt.Errorf("line %d: %.80q and %.80q on line %d would share the file %s; rename one", row.line, row.name(), other.name(), other.line, path)
			}
			owners[key] = row
		}
		if err := files.checkFree(); err != nil {
			return fmt.Errorf("line %d: %w", row.line, err)
		}
	}
	return checkFolder(filepath.Clean(dir))
}

// writeAllFiles writes the configs of all the bundles, or leaves none.
func writeAllFiles(dir string, bundles []hub.Bundle, progress func(done int)) error {
	dir = filepath.Clean(dir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	made := make([][]string, len(bundles))
	for start := 0; start < len(bundles); start += clientsAtOnce {
		progress(start)
		var writers sync.WaitGroup
		errs := make([]error, min(clientsAtOnce, len(bundles)-start))
		for i := range errs {
			writers.Go(func() { made[start+i], errs[i] = writeInPlace(dir, bundles[start+i]) })
		}
		writers.Wait()
		if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
			err := errs[i]
			for _, path := range slices.Concat(made...) {
				err = errors.Join(err, os.Remove(path))
			}
			return err
		}
	}
	// Not every system can open or sync a folder.
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
	return nil
}

// writeInPlace returns the files that it made, even if it then failed. Unlike
// bundleFiles.write, it leaves syncing the folder to the caller.
func writeInPlace(dir string, bundle hub.Bundle) (made []string, err error) {
	create := func(path string, data []byte) error {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fs.FileMode(0o600))
		if err != nil {
			return err
		}
		made = append(made, path)
		_, err = f.Write(data)
		return errors.Join(err, f.Sync(), f.Close())
	}
	var config bytes.Buffer
	files := filesFor(dir, bundle.Entry.ClientID)
	if err = writeJSON(&config, bundle.SmartVPNConfig); err == nil {
		err = create(files.smartVPN, config.Bytes())
	}
	if err == nil && bundle.WireGuardConfig != "" {
		err = create(files.wireGuard, []byte(bundle.WireGuardConfig))
	}
	return made, err
}
