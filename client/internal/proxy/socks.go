package proxy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"syscall"
	"time"
)

// The numbers of RFC 1928.
const (
	version5 = 5

	noAuthentication   = 0
	noAcceptableMethod = 0xff

	commandConnect = 1

	addressIPv4 = 1
	addressName = 3
	addressIPv6 = 4

	succeeded               = 0
	generalFailure          = 1
	networkUnreachable      = 3
	hostUnreachable         = 4
	connectionRefused       = 5
	commandNotSupported     = 7
	addressTypeNotSupported = 8
)

// A refusal waits this long for the program to hang up.
const drainTimeout = time.Second

// fields reads no further than asked, since data may follow the request at once.
// After a failure it returns zeros.
type fields struct {
	from io.Reader
	err  error
}

func (f *fields) next(length int) []byte {
	field := make([]byte, length)
	if f.err == nil {
		_, f.err = io.ReadFull(f.from, field)
	}
	return field
}

func (f *fields) counted() []byte { return f.next(int(f.next(1)[0])) }

// readRequest runs the handshake up to the last reply, and returns the HOST:PORT asked for.
func readRequest(conn net.Conn) (string, error) {
	if err := conn.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return "", err
	}
	in := &fields{from: conn}
	reject := func(answer []byte, why string) (string, error) {
		if in.err != nil {
			return "", fmt.Errorf("reading the SOCKS5 request: %w", in.err)
		}
		refuse(conn, answer)
		return "", errors.New(why)
	}
	if in.next(1)[0] != version5 {
		return reject([]byte{version5, noAcceptableMethod}, "this is not SOCKS5; set the program's proxy to socks5h://")
	}
	if !slices.Contains(in.counted(), noAuthentication) || in.err != nil {
		return reject([]byte{version5, noAcceptableMethod}, "the program insists on signing in, and this proxy has no password")
	}
	if _, err := conn.Write([]byte{version5, noAuthentication}); err != nil {
		return "", err
	}

	header := in.next(4)
	version, command, addressType := header[0], header[1], header[3]
	var host string
	switch addressType {
	case addressIPv4:
		host = netip.AddrFrom4([4]byte(in.next(4))).String()
	case addressIPv6:
		host = netip.AddrFrom16([16]byte(in.next(16))).String()
	case addressName:
		host = string(in.counted())
	default:
		return reject(reply(addressTypeNotSupported), "unknown SOCKS5 address type")
	}
	port := binary.BigEndian.Uint16(in.next(2))
	switch {
	case version != version5 || in.err != nil:
		return reject(reply(generalFailure), "malformed SOCKS5 request")
	case command != commandConnect:
		return reject(reply(commandNotSupported), "only the SOCKS5 command CONNECT is supported")
	}
	return net.JoinHostPort(host, strconv.Itoa(int(port))), conn.SetDeadline(time.Time{})
}

// reply has a zero bound address, as OpenSSH's does: CONNECT has no use for one.
func reply(code byte) []byte { return []byte{version5, code, 0, addressIPv4, 0, 0, 0, 0, 0, 0} }

// refuse sends a last answer. Closing with input unread would reset the
// connection, and could lose it.
func refuse(conn net.Conn, answer []byte) {
	// Each step fails only if the program has gone.
	_ = conn.SetDeadline(time.Now().Add(drainTimeout))
	_, _ = conn.Write(answer)
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	_, _ = io.Copy(io.Discard, conn)
}

func codeFor(err error) byte {
	_, unresolved := errors.AsType[*net.DNSError](err)
	network, ok := errors.AsType[net.Error](err)
	switch {
	case unresolved, ok && network.Timeout(), errors.Is(err, syscall.EHOSTUNREACH):
		return hostUnreachable
	case errors.Is(err, syscall.ECONNREFUSED):
		return connectionRefused
	case errors.Is(err, syscall.ENETUNREACH):
		return networkUnreachable
	}
	return generalFailure
}
