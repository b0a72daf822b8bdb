package client

import (
	"errors"
	"fmt"

	"smartvpn/internal/hostnet"
	"smartvpn/transport"
)

// device is the machine's end of the tunnel. It outlives connections, so that
// the flows inside survive a reconnect.
type device interface {
	Name() string
	// Read waits for packets, which are valid until the next call.
	Read() ([]transport.Packet, error)
	Write([]transport.Packet) error
	// Configure makes addresses, routes and MTU those of the grant.
	Configure(transport.Grant) error
	// Close undoes every change to the machine, and makes Read return.
	Close() error
}

type tunDevice struct {
	*hostnet.TUN
	routes *hostnet.TunnelRoutes
}

func openTUN() (*tunDevice, error) {
	tun, err := hostnet.OpenTUN(defaultMTU)
	if err != nil {
		return nil, err
	}
	routes, err := hostnet.NewTunnelRoutes(tun)
	if err != nil {
		return nil, errors.Join(err, tun.Close())
	}
	return &tunDevice{tun, routes}, nil
}

func (d *tunDevice) Configure(grant transport.Grant) error {
	if err := d.SetMTU(grant.MTU); err != nil {
		return fmt.Errorf("setting the MTU: %w", err)
	}
	if err := d.SetAddresses(grant.Addresses); err != nil {
		return fmt.Errorf("setting addresses: %w", err)
	}
	if err := d.routes.Set(grant.Routes); err != nil {
		return fmt.Errorf("setting routes: %w", err)
	}
	return nil
}

func (d *tunDevice) Close() error {
	return errors.Join(d.routes.Close(), d.TUN.Close())
}
