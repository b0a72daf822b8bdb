package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strings"

	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// deviceConfig describes a running WireGuard interface as a server's config.
func deviceConfig(name string) ([]byte, error) {
	control, err := wgctrl.New()
	if err != nil {
		return nil, fmt.Errorf("cannot reach WireGuard: %w", err)
	}
	defer control.Close()
	device, err := control.Device(name)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("permission denied for the interface %q; run this with sudo", name)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("no WireGuard interface %q is running; 'wg show interfaces' lists them, or import the server's file", name)
	case err != nil:
		return nil, fmt.Errorf("reading the interface %q: %w", name, err)
	case device.PrivateKey == wgtypes.Key{}:
		return nil, fmt.Errorf("the interface %q shows no private key; name the old server's interface", name)
	}
	link, err := net.InterfaceByName(name)
	if err != nil {
		return nil, fmt.Errorf("reading the interface %q: %w", name, err)
	}
	addresses, err := link.Addrs()
	if err != nil {
		return nil, fmt.Errorf("reading the addresses of %q: %w", name, err)
	}

	// The comment makes errors name a peer by its key, and not by a line that nobody sees.
	var conf strings.Builder
	fmt.Fprintf(&conf, "# running interface\n[Interface]\nPrivateKey = %s\nListenPort = %d\nMTU = %d\n", device.PrivateKey, device.ListenPort, link.MTU)
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && !network.IP.IsLinkLocalUnicast() {
			fmt.Fprintf(&conf, "Address = %s\n", network)
		}
	}
	for _, peer := range device.Peers {
		fmt.Fprintf(&conf, "[Peer]\nPublicKey = %s\n", peer.PublicKey)
		if peer.PresharedKey != (wgtypes.Key{}) {
			fmt.Fprintf(&conf, "PresharedKey = %s\n", peer.PresharedKey)
		}
		if peer.Endpoint != nil {
			fmt.Fprintf(&conf, "Endpoint = %s\n", peer.Endpoint)
		}
		for _, network := range peer.AllowedIPs {
			fmt.Fprintf(&conf, "AllowedIPs = %s\n", &network)
		}
	}
	return []byte(conf.String()), nil
}
