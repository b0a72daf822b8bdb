//go:build !linux

package socket

import (
	"errors"
	"net"
	"os"
	"path/filepath"
)

func shorten(dir string) (short string, release func(), err error) {
	temp, err := os.MkdirTemp("", "hub")
	if err != nil {
		return "", nil, err
	}
	short, release = filepath.Join(temp, "d"), func() { _ = os.RemoveAll(temp) }
	if err := os.Symlink(dir, short); err != nil {
		release()
		return "", nil, err
	}
	return short, release, nil
}

// PeerUID returns the user at the other end of a connection.
func PeerUID(net.Conn) (int, error) { return 0, errors.ErrUnsupported }

// trusted leaves the decision to the modes of the socket and its folder.
func trusted(net.Conn) bool { return true }
