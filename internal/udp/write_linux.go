package udp

import (
	"encoding/binary"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxWriteBatch = 128
	maxGSOBytes   = maxDatagram - 40 - 8
)

// writer is the scratch space of one write.
type writer struct {
	call     mmsgCall
	messages [maxWriteBatch]message
	vectors  [maxWriteBatch]unix.Iovec
	controls [maxWriteBatch]controlBuffer
	to       socketAddress
	toLength uint32
}

func newWriter() *writer {
	w := new(writer)
	w.call.init(unix.SYS_SENDMMSG)
	return w
}

func (b *batcher) write(datagrams [][]byte, to Path) error {
	w := b.writers.Get().(*writer)
	defer b.writers.Put(w)
	if w.toLength = w.to.set(to.Remote, b.inet6); w.toLength == 0 {
		return os.NewSyscallError("sendmmsg", unix.EAFNOSUPPORT)
	}
	gso := b.gso.Load()
	for len(datagrams) > 0 {
		w.pack(datagrams[:min(len(datagrams), maxWriteBatch)], to.Local, b.inet6, gso)
		if err := b.raw.Write(w.call.attempt); err != nil {
			return err
		}
		// An error is always about the first message.
		errno, joined := w.call.errno, w.messages[0].Iovlen > 1
		switch {
		case errno == 0:
			for i := range w.call.done {
				datagrams = datagrams[w.messages[i].Iovlen:]
			}
		case joined && errno == unix.EIO: // the interface cannot offload checksums
			gso = false
			b.gso.Store(false)
		case joined && (errno == unix.EINVAL || errno == unix.EMSGSIZE): // this path needs fragments
			gso = false
		case to.Local.IsValid() && errno != unix.EMSGSIZE: // the address may be gone
			to.Local = netip.Addr{}
		default:
			return os.NewSyscallError("sendmmsg", errno)
		}
	}
	return nil
}

// pack makes a message of each run of datagrams that GSO can carry.
func (w *writer) pack(datagrams [][]byte, local netip.Addr, inet6, gso bool) {
	for i, data := range datagrams {
		w.vectors[i].Base = unsafe.SliceData(data)
		w.vectors[i].SetLen(len(data))
	}
	count := 0
	for first := 0; first < len(datagrams); count++ {
		run := 1
		control := appendSource(w.controls[count].bytes()[:0], local, inet6)
		if gso {
			run = runLength(datagrams[first:])
		}
		if run > 1 {
			var size [2]byte
			binary.NativeEndian.PutUint16(size[:], uint16(len(datagrams[first])))
			control = appendControl(control, unix.SOL_UDP, unix.UDP_SEGMENT, size[:])
		}
		m := &w.messages[count]
		m.Name, m.Namelen, m.Iov, m.Control = &w.to[0], w.toLength, &w.vectors[first], unsafe.SliceData(control)
		m.SetIovlen(run)
		m.SetControllen(len(control))
		first += run
	}
	w.call.messages = w.messages[:count]
}

// runLength counts leading datagrams of one size, and one shorter after them.
func runLength(datagrams [][]byte) int {
	size := len(datagrams[0])
	n, total := 1, size
	for n < min(len(datagrams), maxSegments) && len(datagrams[n-1]) == size {
		next := len(datagrams[n])
		if total += next; next == 0 || next > size || total > maxGSOBytes {
			break
		}
		n++
	}
	return n
}

func appendSource(control []byte, local netip.Addr, inet6 bool) []byte {
	switch {
	case inet6 && local.IsValid():
		var info [unix.SizeofInet6Pktinfo]byte
		*(*[16]byte)(info[:]) = local.As16()
		return appendControl(control, unix.SOL_IPV6, unix.IPV6_PKTINFO, info[:])
	case local.Is4():
		var info [unix.SizeofInet4Pktinfo]byte
		*(*[4]byte)(info[4:]) = local.As4()
		return appendControl(control, unix.SOL_IP, unix.IP_PKTINFO, info[:])
	}
	return control
}

func appendControl(control []byte, level, kind int32, body []byte) []byte {
	start := len(control)
	control = control[:start+unix.CmsgSpace(len(body))]
	header := (*unix.Cmsghdr)(unsafe.Pointer(&control[start]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(len(body)))
	copy(control[start+unix.CmsgLen(0):], body)
	return control
}
