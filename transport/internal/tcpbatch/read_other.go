//go:build !unix

package tcpbatch

import (
	"errors"
	"net"
)

// aheadReader exists only on Unix.
type aheadReader struct{}

func newAheadReader(net.Conn) *aheadReader       { return nil }
func (*aheadReader) read() (*buffer, int, error) { return nil, 0, errors.ErrUnsupported }
