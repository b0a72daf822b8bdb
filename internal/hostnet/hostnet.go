// Package hostnet changes the host's network for the hub and the client. Start
// with OpenTUN. The hub then adds routes to the TUN itself; a client gives it
// to NewTunnelRoutes and NewResolver, and dials the hub with MarkSocket.
//
// Each value stays bound to the network namespace in which it was made.
package hostnet

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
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

// IsDNSServer reports whether Resolver.Set takes the address. A zone is refused
// because it is free text.
func IsDNSServer(addr netip.Addr) bool {
	return addr.IsValid() && addr.Zone() == "" && !addr.Unmap().IsUnspecified() && !addr.IsMulticast()
}

// IsSearchDomain reports whether Resolver.Set takes the name. Such a name means
// nothing else to a configuration file, a shell or a command.
func IsSearchDomain(name string) bool {
	name = strings.TrimSuffix(name, ".")
	if _, err := netip.ParseAddr(name); err == nil || len(name) > 253 {
		return false
	}
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > 63 || label[0] == '-' || strings.ContainsFunc(label, func(r rune) bool {
			return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-' && r != '_'
		}) {
			return false
		}
	}
	return true
}
