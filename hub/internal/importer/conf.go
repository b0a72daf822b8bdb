package importer

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"smartvpn/internal/textfile"
	"smartvpn/wgconf"
)

// deviceComment marks the config that stands for a running interface, whose
// line numbers would mean nothing to the user.
const deviceComment = "running interface"

var (
	disabledPrefix  = regexp.MustCompile(`^\s*#\s*\[(?i:disabled)\]`)
	endpointComment = regexp.MustCompile(`^(?i:endpoint)\s+([^\s=]+)$`)
)

func readConf(text []byte) (*Server, error) {
	// PiVPN comments a disabled peer out, line by line.
	var enabled []byte
	disabled, number := map[int]bool{}, 0
	near, previous := map[int][]string{}, ""
	for line := range strings.Lines(string(text)) {
		number++
		if prefix := disabledPrefix.FindString(line); prefix != "" {
			line, disabled[number] = line[len(prefix):], true
		}
		if strings.HasPrefix(strings.TrimSpace(line), "[") {
			_, beside, _ := strings.Cut(line, "]")
			near[number] = []string{beside, previous}
		} else if header := number - 1; near[header] != nil {
			near[header] = append(near[header], line)
		}
		enabled, previous = append(enabled, line...), line
	}
	file, err := wgconf.Parse(enabled)
	if err != nil {
		if fields, _ := textfile.Fields(text); isHubClient(fields) {
			return nil, errHubClient
		}
		return nil, err
	}
	if err := refuseClientConfig(file); err != nil {
		return nil, err
	}
	s := &Server{Kind: plainKind}
	isDevice := slices.Contains(file.Interface.Comments, deviceComment)
	if err := s.readInterface(&file.Interface); err != nil {
		if isDevice {
			return nil, err
		}
		return nil, fmt.Errorf("line %d: %w", max(file.Interface.Line, 1), err)
	}
	dialled := 0
	for _, section := range file.Peers {
		peer := Peer{PublicKey: section.PublicKey, PresharedKey: section.PresharedKey, Disabled: disabled[section.Line]}
		if !isDevice {
			peer.Line = section.Line
		}
		var kind string
		if peer.Name, kind = peerName(section.Comments, near[section.Line]); s.Kind == plainKind {
			s.Kind = kind
		}
		if err := s.readPeer(&peer, section); err != nil {
			return nil, fmt.Errorf("%s: %w", peer.Where(), err)
		}
		if section.Endpoint != "" && !isDevice {
			dialled++
		}
		s.Peers = append(s.Peers, peer)
	}
	if dialled > 0 {
		s.warn("peers with an Endpoint: %d; a hub waits for its clients to call, so any that only listens needs Endpoint and PersistentKeepalive in its own config", dialled)
	}
	if isDevice {
		s.Kind = "device"
	} else if s.Kind == wgEasyKind {
		s.warn("wg-easy leaves disabled clients out of this file; if it has a wg0.json, import that too")
	}
	return s, nil
}

// refuseClientConfig goes by what no server has: a peer that it calls and that
// is its way to everything or to its own network, or one that it calls while it
// listens on no fixed port.
func refuseClientConfig(file *wgconf.File) error {
	for _, peer := range file.Peers {
		upstream := slices.ContainsFunc(peer.AllowedIPs, func(network netip.Prefix) bool {
			return network.Bits() <= 1 || slices.ContainsFunc(file.Interface.Addresses, func(own netip.Prefix) bool {
				return network.Contains(own.Addr())
			})
		})
		if peer.Endpoint != "" && len(file.Peers) == 1 && (upstream || file.Interface.ListenPort == 0) {
			return fmt.Errorf("line %d: this is a client's config, whose one peer is the server at %q; import that server's file, such as /etc/wireguard/wg0.conf", peer.Line, peer.Endpoint)
		}
	}
	return nil
}

func (s *Server) readInterface(in *wgconf.Interface) error {
	if in.PrivateKey.IsZero() {
		return errors.New("the [Interface] has no PrivateKey; add it, or read the running interface with --device")
	}
	s.Key, s.Port, s.MTU = in.PrivateKey, int(in.ListenPort), in.MTU
	for _, address := range in.Addresses {
		if address.Addr().IsLinkLocalUnicast() {
			s.warn("the link-local address %s is left out", address)
		} else if err := s.setAddress(address); err != nil {
			return err
		}
	}
	if !s.Pool.Subnet.IsValid() {
		return errors.New("the [Interface] has no IPv4 Address, which a hub needs; add the server's, such as Address = 10.8.0.1/24")
	}
	for _, comment := range in.Comments {
		if match := endpointComment.FindStringSubmatch(comment); match != nil {
			s.Host = match[1]
		}
	}
	for _, hook := range in.Hooks {
		if hook.Command != "" {
			s.Hooks = append(s.Hooks, Hook{hook.Line, hook.When, withoutSecrets(hook.Command)})
		}
	}
	return nil
}

func (s *Server) readPeer(peer *Peer, section wgconf.Peer) error {
	if section.PresharedKeyOmitted {
		return errors.New("the PresharedKey is a placeholder; put the key in its place")
	}
	peer.Endpoint, _ = netip.ParseAddrPort(section.Endpoint) // A host name is not looked up.
	for _, network := range section.AllowedIPs {
		switch addr, single := network.Addr(), network.IsSingleIP(); {
		case single && (addr == peer.IP || addr == peer.IP6):
		case single && s.Pool.Subnet.Contains(addr) && !peer.IP.IsValid():
			peer.IP = addr
		case single && s.Pool.Subnet6.Contains(addr) && !peer.IP6.IsValid():
			peer.IP6 = addr
		case addr.IsLinkLocalUnicast():
			s.warn("%s: the link-local address %s is left out", peer.Where(), network)
		default:
			peer.Subnets = append(peer.Subnets, network.String())
		}
	}
	if peer.IP.IsValid() {
		return nil
	}
	for _, network := range section.AllowedIPs {
		if network.IsSingleIP() && network.Addr().Is4() {
			return outsidePool(network.Addr(), s.Pool.Subnet)
		}
	}
	return fmt.Errorf("this peer's AllowedIPs hold no single address in %s; add its own, with /32, or remove the peer", s.Pool.Subnet)
}

func outsidePool(addr netip.Addr, subnet netip.Prefix) error {
	return fmt.Errorf("the address %s is outside the server's network %s; correct it, or remove the peer", addr, subnet)
}
