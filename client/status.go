package client

import (
	"fmt"
	"net/netip"
	"strings"

	"smartvpn/transport"
)

// State is where a client is in its life.
type State string

// The states.
const (
	// Connecting lasts until the first connection.
	Connecting State = "connecting"
	Up         State = "up"
	// Reconnecting keeps the device and its routes, and what is sent may be lost.
	Reconnecting State = "reconnecting"
	Stopped      State = "stopped"
)

// Status describes a client at one moment.
type Status struct {
	State State `json:"state"`
	// Device is the name of the network interface.
	Device string `json:"device"`
	// Transport and RemoteAddr are set while the client is up.
	Transport  transport.Kind `json:"transport,omitempty"`
	RemoteAddr netip.AddrPort `json:"remoteAddr,omitzero"`
	// Grant is the latest from the hub. Its lists must not be changed.
	Grant transport.Grant `json:"grant,omitzero"`
	// Err is why the client is not up. It wraps a [transport.Reason] where the hub gave one.
	Err error `json:"-"`
}

// String returns one line for the person at the client.
func (s Status) String() string {
	switch {
	case s.State == Up:
		addresses := make([]string, len(s.Grant.Addresses))
		for i, prefix := range s.Grant.Addresses {
			addresses[i] = prefix.Addr().String()
		}
		return fmt.Sprintf("connected to %s over %s as %s on %s", s.RemoteAddr, s.Transport, strings.Join(addresses, ", "), s.Device)
	case s.Err != nil:
		return fmt.Sprintf("%s: %v", s.State, s.Err)
	}
	return string(s.State)
}
