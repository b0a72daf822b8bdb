package udp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batcher is the Linux path of a socket.
type batcher struct {
	raw     syscall.RawConn
	inet6   bool // the socket's family; such a socket sees IPv4 as mapped addresses
	gso     atomic.Bool
	reader  reader
	writers sync.Pool
}

func newBatcher(socket *net.UDPConn) *batcher {
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil
	}
	local := socket.LocalAddr().(*net.UDPAddr).IP
	b := &batcher{raw: raw, inet6: local.To4() == nil}
	b.writers.New = func() any { return newWriter() }
	// Each option is an improvement that the socket also works without.
	err = raw.Control(func(fd uintptr) {
		set := func(level, option, value int) { _ = unix.SetsockoptInt(int(fd), level, option, value) }
		set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
		set(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
		set(unix.SOL_UDP, unix.UDP_GRO, 1)
		if local.IsUnspecified() && b.inet6 {
			set(unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1)
		} else if local.IsUnspecified() {
			set(unix.SOL_IP, unix.IP_PKTINFO, 1)
		}
		_, err := unix.GetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT)
		b.gso.Store(err == nil)
	})
	if err != nil {
		return nil
	}
	return b
}

// message is the kernel's struct mmsghdr.
type message struct {
	unix.Msghdr
	length uint32
}

// controlBuffer holds a packet info and a segment size, aligned for their headers.
type controlBuffer [12]uint64

func (c *controlBuffer) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(c)), unsafe.Sizeof(*c))
}

// mmsgCall is one recvmmsg or sendmmsg. It keeps its callback, which would
// otherwise be allocated for every call.
type mmsgCall struct {
	messages []message
	done     int
	errno    syscall.Errno
	attempt  func(fd uintptr) bool
}

func (c *mmsgCall) init(trap uintptr) {
	c.attempt = func(fd uintptr) bool {
		for {
			// The socket never blocks, so the scheduler need not be told.
			n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&c.messages[0])), uintptr(len(c.messages)), 0, 0, 0)
			if errno != unix.EINTR {
				c.done, c.errno = int(n), errno
				return errno != unix.EAGAIN
			}
		}
	}
}

// socketAddress is a sockaddr_in6, or a sockaddr_in in its first bytes.
type socketAddress [unix.SizeofSockaddrInet6]byte

func (s *socketAddress) get(inet6 bool) netip.AddrPort {
	port := binary.BigEndian.Uint16(s[2:])
	if !inet6 {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(s[4:])), port)
	}
	addr := netip.AddrFrom16([16]byte(s[8:])).Unmap()
	if scope := binary.NativeEndian.Uint32(s[24:]); scope != 0 {
		addr = addr.WithZone(strconv.FormatUint(uint64(scope), 10))
	}
	return netip.AddrPortFrom(addr, port)
}

// set returns the length of the address, or 0 if the socket cannot reach it.
func (s *socketAddress) set(to netip.AddrPort, inet6 bool) uint32 {
	*s = socketAddress{}
	addr := to.Addr().Unmap()
	binary.BigEndian.PutUint16(s[2:], to.Port())
	switch {
	case inet6 && addr.IsValid():
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET6)
		*(*[16]byte)(s[8:]) = addr.As16()
		binary.NativeEndian.PutUint32(s[24:], scopeOf(addr.Zone()))
		return unix.SizeofSockaddrInet6
	case addr.Is4():
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET)
		*(*[4]byte)(s[4:]) = addr.As4()
		return unix.SizeofSockaddrInet4
	}
	return 0
}

func scopeOf(zone string) uint32 {
	if zone == "" {
		return 0
	}
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(index)
	}
	if link, err := net.InterfaceByName(zone); err == nil {
		return uint32(link.Index)
	}
	return 0
}
