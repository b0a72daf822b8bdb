package hostnet

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"smartvpn/internal/packet"
)

const (
	tunPath    = "/dev/net/tun"
	namePrefix = "hub"
	// gsoMaxSize lets a super-packet fit one sealed frame.
	gsoMaxSize = 64000
	maxBatch   = 128
	maxRead    = packet.VirtioHeaderLen + packet.MaxSize
	arenaSize  = 4 * maxRead
)

// TUN is a network device of our own. It lasts until Close or the end of the process.
type TUN struct {
	file    *os.File
	raw     syscall.RawConn
	offload bool
	closed  atomic.Bool
	writers sync.Pool

	netlink *netlink.Handle
	link    netlink.Link
	hasIPv6 bool
	// hasAddress6 is whether SetAddresses was last given an IPv6 address.
	hasAddress6 atomic.Bool

	// These belong to the goroutine that reads.
	arena   []byte
	batch   []packet.Packet
	readErr error
	drainFn func(fd uintptr) bool
}

// OpenTUN creates a TUN under a free name and brings it up. Where it may not,
// the error is an *UnavailableError.
func OpenTUN(mtu int) (*TUN, error) {
	offload := os.Getenv("HUB_NO_OFFLOAD") != "1"
	fd, name, err := createDevice(offload)
	if err != nil && offload {
		offload = false
		fd, name, err = createDevice(offload)
	}
	if err != nil {
		return nil, unavailable(err)
	}
	t := &TUN{
		file:    os.NewFile(uintptr(fd), name),
		offload: offload,
		arena:   make([]byte, arenaSize),
		batch:   make([]packet.Packet, 0, maxBatch),
	}
	t.drainFn = t.drain
	t.writers.New = func() any { return newWriter(offload) }
	if t.raw, err = t.file.SyscallConn(); err == nil {
		err = t.bringUp(name, mtu)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up %s: %w", name, err), t.Close())
	}
	return t, nil
}

func createDevice(offload bool) (fd int, name string, err error) {
	request, err := unix.NewIfreq(namePrefix + "%d")
	if err != nil {
		return 0, "", err
	}
	fd, err = unix.Open(tunPath, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return 0, "", &fs.PathError{Op: "open", Path: tunPath, Err: err}
	}
	flags := uint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if offload {
		flags |= unix.IFF_VNET_HDR
	}
	request.SetUint16(flags)
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	if err == nil && offload {
		err = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6)
	}
	if err != nil {
		_ = unix.Close(fd)
		return 0, "", err
	}
	return fd, request.Name(), nil
}

func unavailable(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return &UnavailableError{err, "run as root, or grant CAP_NET_ADMIN (in a container: --cap-add NET_ADMIN)"}
	}
	return &UnavailableError{err, "load the driver with `modprobe tun` (in a container: --device " + tunPath + ")"}
}

// Read waits for packets and returns those that are ready, which are valid
// until the next call. It serves one goroutine. After Close it returns os.ErrClosed.
func (t *TUN) Read() ([]packet.Packet, error) {
	t.batch, t.readErr = t.batch[:0], nil
	err := t.raw.Read(t.drainFn)
	switch {
	case len(t.batch) > 0:
		return t.batch, nil
	case t.closed.Load():
		return nil, os.ErrClosed
	}
	return nil, fmt.Errorf("read %s: %w", t.Name(), errors.Join(err, t.readErr))
}

// drain fills the batch, and reports false to wait for the device.
func (t *TUN) drain(fd uintptr) bool {
	free := t.arena
	for len(free) >= maxRead && len(t.batch) < maxBatch {
		// The descriptor never blocks, so the scheduler need not be told.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&free[0])), maxRead)
		switch errno {
		case 0:
		case unix.EINTR:
			continue
		case unix.EAGAIN:
			return len(t.batch) > 0
		default:
			t.readErr = errno
			return true
		}
		if n > maxRead {
			continue
		}
		p, ok := packet.Packet{Data: free[:n:n]}, true
		if t.offload {
			p, ok = packet.FromVirtio(p.Data)
		}
		if ok {
			t.batch, free = append(t.batch, p), free[n:]
		}
	}
	return true
}

// Write hands packets to the host. It never blocks, and serves concurrent
// callers. A packet that the kernel refuses is lost, as on any link; the only
// error is os.ErrClosed.
func (t *TUN) Write(batch []packet.Packet) error {
	w := t.writers.Get().(*writer)
	w.batch = batch
	// Unlike RawConn.Write, Control keeps the descriptor open without taking a lock.
	err := t.raw.Control(w.flush)
	w.batch = nil
	t.writers.Put(w)
	if err != nil {
		return os.ErrClosed
	}
	return nil
}

// Close removes the device with its addresses and routes, and unblocks Read.
func (t *TUN) Close() error {
	if t.closed.Swap(true) {
		return nil
	}
	return errors.Join(t.removeLink(), t.file.Close())
}

// writer is the scratch space of one Write.
type writer struct {
	batch  []packet.Packet
	flush  func(fd uintptr)
	joiner packet.Joiner
	iovecs [packet.MaxJoinedParts]unix.Iovec
	piece  []byte
}

func newWriter(offload bool) *writer {
	w := new(writer)
	w.flush = w.writeJoined
	if !offload {
		w.flush, w.piece = w.writeCut, make([]byte, packet.MaxSize)
	}
	return w
}

func (w *writer) writeJoined(fd uintptr) {
	for len(w.batch) > 0 {
		var parts [][]byte
		if parts, w.batch = w.joiner.Next(w.batch); len(parts) == 0 {
			continue
		}
		for i, part := range parts {
			w.iovecs[i].Base = unsafe.SliceData(part)
			w.iovecs[i].SetLen(len(part))
		}
		_, _, _ = unix.RawSyscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(&w.iovecs[0])), uintptr(len(parts)))
	}
}

func (w *writer) writeCut(fd uintptr) {
	for _, p := range w.batch {
		if p.SegmentSize == 0 {
			_, _ = unix.Write(int(fd), p.Data)
			continue
		}
		for pieces := packet.Cut(p); pieces.NextLen() > 0; {
			_, _ = unix.Write(int(fd), pieces.Next(w.piece).Data)
		}
	}
}
