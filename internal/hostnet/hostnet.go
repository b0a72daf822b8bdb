// Package hostnet changes the host's network for the hub and the client. Start
// with OpenTUN. The hub then adds routes to the TUN itself; a client gives it
// to NewTunnelRoutes, and dials the hub with MarkSocket.
//
// Each value stays bound to the network namespace in which it was made.
package hostnet

import (
	"errors"
	"fmt"
	"runtime"
)

// ErrUnsupported is returned on systems where this package cannot make a TUN.
var ErrUnsupported = errors.New("TUN devices are unsupported on this system (" + runtime.GOOS + ")")

// UnavailableError says that this process cannot have a TUN, and what would let it.
type UnavailableError struct {
	Err    error
	Remedy string
}

func (e *UnavailableError) Error() string {
	return fmt.Sprintf("cannot create a TUN device: %v; %s", e.Err, e.Remedy)
}

func (e *UnavailableError) Unwrap() error { return e.Err }
