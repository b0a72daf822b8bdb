// Package wgconf reads and writes WireGuard .conf files. Call [Parse] to read
// whatever wg-quick accepts, [File.Marshal] to write the subset that every
// WireGuard app accepts, and [FileName] for a name that every app accepts.
package wgconf

import (
	"net/netip"

	"smartvpn/crypto"
)

// What stands in a config where a secret was left out. No app takes these for
// keys, so a config cannot be brought up until they are replaced.
const (
	PrivateKeyGap   = "<insert-private-key>"
	PresharedKeyGap = "<insert-preshared-key>"
)

// File is one .conf file.
type File struct {
	Interface Interface
	Peers     []Peer
}

// Interface is the [Interface] section.
type Interface struct {
	// Line is where the section starts in a parsed file.
	Line int
	// Comments are the section's comments without their "#"; see [Peer.Comments].
	Comments []string
	// PrivateKey is zero if the file has none or a gap, and then written as [PrivateKeyGap].
	PrivateKey crypto.PrivateKey
	// Addresses keep their host bits.
	Addresses []netip.Prefix
	// DNS lists resolver addresses and search domains.
	DNS        []string
	MTU        int
	ListenPort uint16

	// The rest is read but never written, because some apps refuse it.

	FwMark     uint32
	Table      string
	SaveConfig bool
	Hooks      []Hook
}

// Hook is a shell command that wg-quick would run. This package never does.
type Hook struct {
	Line int
	// When is PreUp, PostUp, PreDown or PostDown.
	When    string
	Command string
}

// Peer is a [Peer] section.
type Peer struct {
	// Line is where the section starts in a parsed file.
	Line int
	// Comments are those just above the section and those within it, in order
	// and without their "#". Some tools keep a name there, and some a private
	// key, so they are not fit for a log.
	Comments     []string
	PublicKey    crypto.PublicKey
	PresharedKey crypto.PresharedKey
	// PresharedKeyOmitted says that the peer has a preshared key, and the file
	// has [PresharedKeyGap] in its place.
	PresharedKeyOmitted bool
	// AllowedIPs are read and written without host bits.
	AllowedIPs []netip.Prefix
	// Endpoint is host:port, with an IPv6 address in brackets.
	Endpoint string
	// PersistentKeepalive is in seconds; 0 is off.
	PersistentKeepalive int
}
