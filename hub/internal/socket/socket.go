// Package socket is the management socket in a data folder. The hub calls
// [Listen] and its callers [Dial].
package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
)

const (
	name = "hub.sock"
	// maxPath fits the socket address of every system.
	maxPath = 100
)

// Path returns where the socket of a data folder is.
func Path(dir string) string { return filepath.Join(dir, name) }

// Listen replaces any stale socket, so the caller must hold the folder's lock,
// and must close the listener before it lets go. Only the owner and root get in.
func Listen(dir string) (net.Listener, error) {
	path := Path(dir)
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("%s is not a socket; move it away", path)
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	addr, release, err := address(dir)
	if err != nil {
		return nil, err
	}
	defer release()
	inner, err := net.ListenUnix("unix", &net.UnixAddr{Name: addr, Net: "unix"})
	if err != nil {
		return nil, err
	}
	inner.SetUnlinkOnClose(false)
	l := &listener{inner, path}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Dial connects to the hub that serves from dir.
func Dial(ctx context.Context, dir string) (net.Conn, error) {
	addr, release, err := address(dir)
	if err != nil {
		return nil, err
	}
	defer release()
	return new(net.Dialer).DialContext(ctx, "unix", addr)
}

// address returns a name for the socket that fits a socket address.
func address(dir string) (addr string, release func(), err error) {
	// An absolute path cannot start with "@", which would name a socket that has no owner.
	if dir, err = filepath.Abs(dir); err != nil {
		return "", nil, err
	}
	if path := Path(dir); len(path) <= maxPath {
		return path, func() {}, nil
	}
	short, release, err := shorten(dir)
	return Path(short), release, err
}

type listener struct {
	*net.UnixListener
	path string
}

// Accept also turns away whoever connected before the mode was set.
func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.UnixListener.Accept()
		if err != nil || trusted(conn) {
			return conn, err
		}
		_ = conn.Close()
	}
}

func (l *listener) Close() error {
	if err := l.UnixListener.Close(); err != nil {
		return err
	}
	if err := os.Remove(l.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
