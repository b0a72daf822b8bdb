package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"smartvpn/hub"
	"smartvpn/internal/textfile"
	"smartvpn/wgconf"
)

// maxFileName is what common file systems allow, in bytes.
const maxFileName = 255

// bundleFiles are the paths of a client's two configs.
type bundleFiles struct{ dir, smartVPN, wireGuard string }

// filesFor takes any text, since the hub has yet to judge the name.
func filesFor(dir, name string) bundleFiles {
	name = strings.TrimSpace(name)
	conf, config := wgconf.FileName(name), name+".json"
	if len(config) > maxFileName || strings.ContainsAny(config, "/\\\x00") || !filepath.IsLocal(config) {
		config = strings.TrimSuffix(conf, ".conf") + ".json"
	}
	return bundleFiles{filepath.Clean(dir), filepath.Join(dir, config), filepath.Join(dir, conf)}
}

// freshFilesFor numbers the files until neither name is taken.
func freshFilesFor(dir, name string) (bundleFiles, error) {
	files := filesFor(dir, name)
	for n := 2; ; n++ {
		if err := files.check(); !errors.Is(err, fs.ErrExist) {
			return files, err
		}
		files = filesFor(dir, fmt.Sprintf("%s-%d", name, n))
	}
}

// check finds out, changing nothing, whether write would succeed.
func (f bundleFiles) check() error {
	if err := f.checkFree(); err != nil {
		return err
	}
	return checkFolder(f.dir)
}

func (f bundleFiles) checkFree() error {
	for _, path := range []string{f.smartVPN, f.wireGuard} {
		if _, err := os.Lstat(path); err == nil {
			return fmt.Errorf("%s: %w, so nothing was changed; move it away, or choose another folder with --out", path, fs.ErrExist)
		}
	}
	return nil
}

func checkFolder(dir string) error {
	if err := tryWriting(nearestExisting(dir)); err != nil {
		if cause, ok := errors.AsType[*fs.PathError](err); ok {
			err = cause.Err
		}
		return fmt.Errorf("cannot write to %s: %w, so nothing was changed; choose another folder with --out", dir, err)
	}
	return nil
}

// nearestExisting returns dir or, if it is missing, the folder that it would be made in.
func nearestExisting(dir string) string {
	for dir != filepath.Dir(dir) {
		if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

func tryWriting(dir string) error {
	probe, err := os.CreateTemp(dir, ".hub-*")
	if err != nil {
		return err
	}
	defer os.Remove(probe.Name())
	_, err = probe.WriteString("a full disk refuses this")
	return errors.Join(err, probe.Close())
}

func (f bundleFiles) write(bundle hub.Bundle) error {
	var config bytes.Buffer
	if err := writeJSON(&config, bundle.SmartVPNConfig); err != nil {
		return err
	}
	if err := os.MkdirAll(f.dir, 0o700); err != nil {
		return err
	}
	if err := textfile.Create(f.smartVPN, config.Bytes()); err != nil || bundle.WireGuardConfig == "" {
		return err
	}
	return textfile.Create(f.wireGuard, []byte(bundle.WireGuardConfig))
}

// asPath keeps a command from taking a file for a flag, or wg-quick for an interface.
func asPath(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return "." + string(filepath.Separator) + path
}
