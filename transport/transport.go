// Package transport carries authenticated batches of IP packets between a hub
// and its clients: Noise IK over WebSocket or QUIC, and stock WireGuard.
//
// A client calls one of the Dial functions and gets a [Conn]. A hub starts a
// server for each transport with one [Handler], which makes every decision:
// no transport holds policy of its own.
package transport

import (
	"net/netip"

	"smartvpn/crypto"
	"smartvpn/internal/packet"
)

// Packet is one IP packet, or a TCP super-packet. A function that is given a
// batch may change the data in place during the call, and copies what it keeps.
type Packet = packet.Packet

// Kind names a transport.
type Kind string

// The transports.
const (
	WebSocket Kind = "websocket"
	QUIC      Kind = "quic"
	WireGuard Kind = "wireguard"
)

// Grant is what the hub gives an admitted client. A native client is sent its
// JSON form once it has proved live, and again when it changes.
type Grant struct {
	ClientID string `json:"clientId"`
	// Addresses are the client's own, each with the length of the VPN's subnet.
	Addresses []netip.Prefix `json:"addresses"`
	// Subnets are the networks behind the client.
	Subnets []netip.Prefix `json:"subnets,omitempty"`
	// Routes are what the client sends into the tunnel.
	Routes []netip.Prefix `json:"routes,omitempty"`
	// DNS lists resolver addresses and search domains, as in a WireGuard file.
	DNS []string `json:"dns,omitempty"`
	MTU int      `json:"mtu"`
	// PresharedKey configures a WireGuard peer and is never sent.
	PresharedKey crypto.PresharedKey `json:"-"`
}

// Handler is the hub as its transports see it. Its methods are called
// concurrently and do not wait for I/O.
// The key is the client's Noise key, or its WireGuard key for [WireGuard].
type Handler interface {
	// Admit says whether key may connect from an outer address. It changes no
	// client's state, so a replayed or forged handshake may reach it. A refusal
	// is a [Reason].
	Admit(kind Kind, key crypto.PublicKey, from netip.Addr) (Grant, error)
	// Attach is called when a link has proved live. It judges the client again,
	// and returns the grant that is current. From then on the link gets Send,
	// Update and Close calls, possibly before Attach has returned.
	Attach(key crypto.PublicKey, link Link) (Port, Grant, error)
}

// Link is a transport's side of one client's session at the hub. No method
// blocks, waits for the link's goroutines or calls the Port or the Handler, so
// the hub may call them from anywhere, also under its locks and from within
// Port.Receive.
type Link interface {
	Kind() Kind
	// RemoteAddr is the outer address that packets are sent to.
	RemoteAddr() netip.AddrPort
	// Send queues packets for the client and returns how many it took, counted
	// from the start of the batch. It is called concurrently.
	Send(batch []Packet) int
	// Update tells the link that the client's grant has changed.
	Update(Grant)
	// Close drops what is queued, tells the client why where the transport can,
	// and ends the session. Port.Detach follows.
	Close(Reason)
}

// Port is the hub's side of one client's session.
type Port interface {
	// Permits reports whether the client may use an outer address. Transports
	// ask before they let a session roam there. It is cheap, and counts a drop
	// when it says no.
	Permits(from netip.Addr) bool
	// Receive takes authenticated packets that came from an outer address. An
	// empty batch is a sign of life. It does not block. Calls on one Port must
	// not overlap.
	Receive(from netip.AddrPort, batch []Packet)
	// Forged counts a packet with a false inner source that the transport's own
	// protocol discarded before Receive could see it.
	Forged()
	// Detach is called exactly once, when the session has ended.
	Detach(Reason)
}

// Conn is a client's connection to its hub.
type Conn interface {
	Kind() Kind
	// Grant is what the hub granted when the connection was made.
	Grant() Grant
	// RemoteAddr is the address that the carrier talks to: the hub or a proxy.
	RemoteAddr() netip.AddrPort
	// Run delivers packets and changed grants, one call at a time, until the
	// connection ends. Its error wraps a [Reason] where one is known.
	Run(deliver func(batch []Packet), regrant func(Grant)) error
	// Send sends packets, and waits while the carrier is busy. Calls must not overlap.
	Send(batch []Packet) error
	// Close says goodbye to the hub, and makes Run and Send return.
	Close() error
}
