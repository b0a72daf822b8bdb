package client

import "smartvpn/internal/hostnet"

// Options are the choices that are not in the config file.
type Options struct {
	// Transport overrides the config's: auto, quic, websocket or wireguard.
	Transport string
	// Userspace ends the tunnel inside the process in place of a TUN device. It
	// needs no privilege and changes nothing on the host, so only [Client.Dial],
	// [Client.Listen], SOCKS and Forwards use the tunnel.
	Userspace bool
	// SOCKS is the [ADDRESS:]PORT of a SOCKS5 proxy into the tunnel. It has no
	// password; the address defaults to loopback. It implies Userspace.
	SOCKS string
	// Forwards are local TCP ports that each lead to one target, written
	// [ADDRESS:]LOCALPORT:HOST:PORT. They imply Userspace.
	Forwards []string
	// OnChange is told of each new state, grant and cause of failure, in order
	// and one call at a time. The client waits for it, so it must be quick and
	// must not call Close, Wait or WaitUp.
	OnChange func(Status)
}

// Start checks the config, creates a TUN device and connects in the
// background. Unless [Options.Userspace] is set, it needs root or CAP_NET_ADMIN.
//
// A hub that cannot be reached is tried for ever. A refusal of the first
// connection stops the client, and so does being replaced, removed or rotated
// later. After any other end of a session the client reconnects.
func Start(config Config, options Options) (*Client, error) {
	if options.Userspace || options.SOCKS != "" || len(options.Forwards) > 0 {
		return startUserspace(config, options)
	}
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

func startUserspace(config Config, options Options) (*Client, error) {
	// With no routes into the tunnel, the carrier needs no mark to stay out of it.
	dialer, err := newDialer(config, options.Transport, nil)
	if err != nil {
		return nil, err
	}
	// Before dialling, so that a port in use replaces nobody's session.
	device, err := openUserspace(options)
	if err != nil {
		return nil, err
	}
	c := start(device, dialer, options.OnChange)
	device.proxy.Serve(c.DialContext)
	return c, nil
}
