package udp

import (
	"encoding/binary"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxReadSlots is the most messages in one read. A slot must hold a whole GRO
// message, so a socket starts with few and gains more when a read fills them.
const maxReadSlots = 32

type readSlot struct {
	data    []byte
	vector  unix.Iovec
	control controlBuffer
	from    socketAddress
}

type reader struct {
	call   mmsgCall
	slots  []*readSlot
	result []Datagram
}

func (r *reader) grow() {
	if r.slots == nil {
		r.call.init(unix.SYS_RECVMMSG)
	}
	for range max(len(r.slots), 2) {
		slot := &readSlot{data: make([]byte, maxDatagram)}
		slot.vector.Base = &slot.data[0]
		slot.vector.SetLen(maxDatagram)
		var m message
		m.Name, m.Iov, m.Iovlen, m.Control = &slot.from[0], &slot.vector, 1, &slot.control.bytes()[0]
		r.slots, r.call.messages = append(r.slots, slot), append(r.call.messages, m)
	}
}

func (b *batcher) read() ([]Datagram, error) {
	r := &b.reader
	if r.call.done == len(r.slots) && len(r.slots) < maxReadSlots {
		r.grow()
	}
	for i := range r.call.messages {
		r.call.messages[i].Namelen = unix.SizeofSockaddrInet6
		r.call.messages[i].SetControllen(int(unsafe.Sizeof(controlBuffer{})))
	}
	if err := b.raw.Read(r.call.attempt); err != nil {
		return nil, err
	}
	if r.call.errno != 0 {
		return nil, os.NewSyscallError("recvmmsg", r.call.errno)
	}
	r.result = r.result[:0]
	for i, slot := range r.slots[:r.call.done] {
		m := &r.call.messages[i]
		local, size := parseControl(slot.control.bytes()[:m.Controllen])
		path := Path{slot.from.get(b.inet6), local}
		data := slot.data[:m.length:m.length]
		for ; size > 0 && len(data) > size; data = data[size:] {
			r.result = append(r.result, Datagram{data[:size:size], path})
		}
		r.result = append(r.result, Datagram{data, path})
	}
	return r.result, nil
}

func parseControl(control []byte) (local netip.Addr, segmentSize int) {
	for len(control) >= unix.SizeofCmsghdr {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		length := int(header.Len)
		if length < unix.CmsgLen(0) || length > len(control) {
			break
		}
		body := control[unix.CmsgLen(0):length]
		switch {
		case header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO && len(body) >= 4:
			segmentSize = int(binary.NativeEndian.Uint32(body))
		case header.Level == unix.SOL_IPV6 && header.Type == unix.IPV6_PKTINFO && len(body) >= 16:
			local = netip.AddrFrom16([16]byte(body)).Unmap()
		case header.Level == unix.SOL_IP && header.Type == unix.IP_PKTINFO && len(body) >= 8:
			local = netip.AddrFrom4([4]byte(body[4:]))
		}
		control = control[min(unix.CmsgSpace(len(body)), len(control)):]
	}
	return local, segmentSize
}
