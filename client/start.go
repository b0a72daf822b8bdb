package client

import "smartvpn/internal/hostnet"

// Options are the choices that are not in the config file.
type Options struct {
	// Transport overrides the config's: auto, quic, websocket or wireguard.
	Transport string
	// OnChange is told of each new state, grant and cause of failure, in order
	// and one call at a time. The client waits for it, so it must be quick and
	// must not call Close, Wait or WaitUp.
	OnChange func(Status)
}

// Start checks the config, creates a TUN device and connects in the
// background. It needs root or CAP_NET_ADMIN.
//
// A hub that cannot be reached is tried for ever. A refusal of the first
// connection stops the client, and so does being replaced, removed or rotated
// later. After any other end of a session the client reconnects.
func Start(config Config, options Options) (*Client, error) {
	dialer, err := newDialer(config, options.Transport, hostnet.MarkSocket)
	if err != nil {
		return nil, err
	}
	// Before dialling, so that a run without the privilege replaces nobody's session.
	device, err := openTUN()
	if err != nil {
		return nil, err
	}
	return start(device, dialer, options.OnChange), nil
}
