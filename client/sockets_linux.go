package client

import (
	"errors"
	"syscall"
)

// confine keeps a socket on the device, even where the host has a more specific route elsewhere.
func (device hostSockets) confine(_, _ string, conn syscall.RawConn) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), string(device)) })
	return errors.Join(controlErr, err)
}
