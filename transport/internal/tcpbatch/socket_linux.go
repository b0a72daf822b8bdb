package tcpbatch

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// rawSocket takes a buffer from the pool only once there is data for it. The
// socket never blocks, so its calls bypass the scheduler, which would otherwise
// wake another thread for each long copy.
type rawSocket struct {
	raw syscall.RawConn
	// The attempts are kept, because a closure for each call would allocate.
	attemptRead, attemptWrite func(fd uintptr) bool

	arrived   *buffer
	length    int
	readErrno syscall.Errno

	unwritten  []byte
	writeErrno syscall.Errno
}

func newRawSocket(conn net.Conn) *rawSocket {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	s := &rawSocket{raw: raw}
	s.attemptRead = func(fd uintptr) bool {
		s.arrived = buffers.Get().(*buffer)
		if s.length, s.readErrno = transfer(syscall.SYS_READ, fd, s.arrived[:]); s.length == 0 {
			buffers.Put(s.arrived)
			s.arrived = nil
		}
		return s.readErrno != syscall.EAGAIN
	}
	s.attemptWrite = func(fd uintptr) bool {
		for s.writeErrno = 0; len(s.unwritten) > 0 && s.writeErrno == 0; {
			var n int
			n, s.writeErrno = transfer(syscall.SYS_WRITE, fd, s.unwritten)
			s.unwritten = s.unwritten[n:]
		}
		return s.writeErrno != syscall.EAGAIN
	}
	return s
}

func transfer(trap, fd uintptr, p []byte) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)))
		if errno == 0 {
			return int(n), 0
		} else if errno != syscall.EINTR {
			return 0, errno
		}
	}
}

func (s *rawSocket) read() (*buffer, int, error) {
	switch err := s.raw.Read(s.attemptRead); {
	case err != nil:
		return nil, 0, err
	case s.readErrno != 0:
		return nil, 0, socketError("read", s.readErrno)
	case s.length == 0:
		return nil, 0, io.EOF
	}
	arrived := s.arrived
	s.arrived = nil
	return arrived, s.length, nil
}

func (s *rawSocket) Write(p []byte) (int, error) {
	s.unwritten = p
	err := s.raw.Write(s.attemptWrite)
	if err == nil && s.writeErrno != 0 {
		err = socketError("write", s.writeErrno)
	}
	written := len(p) - len(s.unwritten)
	s.unwritten = nil
	return written, err
}

func socketError(op string, errno syscall.Errno) error {
	return &net.OpError{Op: op, Net: "tcp", Err: os.NewSyscallError(op, errno)}
}
