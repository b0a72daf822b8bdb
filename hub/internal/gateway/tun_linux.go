package gateway

import "smartvpn/internal/hostnet"

// StartTUN starts the gateway that uses the kernel's forwarding and NAT. Where
// no TUN can be had, the error is a *hostnet.UnavailableError.
func StartTUN(Config) (Gateway, error) {
	return nil, &hostnet.UnavailableError{Err: hostnet.ErrUnsupported, Remedy: "use --gateway userspace"}
}
