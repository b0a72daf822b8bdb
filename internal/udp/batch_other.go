//go:build !linux

package udp

import (
	"errors"
	"net"
)

// batcher exists only on Linux.
type batcher struct{}

func newBatcher(*net.UDPConn) *batcher      { return nil }
func (*batcher) read() ([]Datagram, error)  { return nil, errors.ErrUnsupported }
func (*batcher) write([][]byte, Path) error { return errors.ErrUnsupported }
