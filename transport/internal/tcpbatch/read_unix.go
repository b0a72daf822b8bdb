//go:build unix

package tcpbatch

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// aheadReader takes a buffer from the pool only once there is data for it.
type aheadReader struct {
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // kept, because a closure for each read would allocate
	buffer  *buffer
	n       int
	err     error
}

func newAheadReader(conn net.Conn) *aheadReader {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	r := &aheadReader{raw: raw}
	r.attempt = func(fd uintptr) bool {
		b := buffers.Get().(*buffer)
		r.n, r.err = syscall.Read(int(fd), b[:])
		for errors.Is(r.err, syscall.EINTR) {
			r.n, r.err = syscall.Read(int(fd), b[:])
		}
		if r.n > 0 {
			r.buffer = b
			return true
		}
		buffers.Put(b)
		return !errors.Is(r.err, syscall.EAGAIN)
	}
	return r
}

func (r *aheadReader) read() (*buffer, int, error) {
	switch err := r.raw.Read(r.attempt); {
	case err != nil:
		return nil, 0, err
	case r.err != nil:
		return nil, 0, &net.OpError{Op: "read", Net: "tcp", Err: os.NewSyscallError("read", r.err)}
	case r.n == 0:
		return nil, 0, io.EOF
	}
	b := r.buffer
	r.buffer = nil
	return b, r.n, nil
}
