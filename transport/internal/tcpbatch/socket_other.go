//go:build !linux

package tcpbatch

import (
	"errors"
	"net"
)

// rawSocket exists only on Linux.
type rawSocket struct{}

func newRawSocket(net.Conn) *rawSocket         { return nil }
func (*rawSocket) read() (*buffer, int, error) { return nil, 0, errors.ErrUnsupported }
func (*rawSocket) Write([]byte) (int, error)   { return 0, errors.ErrUnsupported }
