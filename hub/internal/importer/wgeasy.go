package importer

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"smartvpn/crypto"
)

// wg-easy v14 always uses a /24.
const wgEasyBits = 24

var errHubClient = errors.New("line 1: this is a hub client's config, which is for 'hub connect'; import the old server's wg0.conf or wg0.json")

func isHubClient(fields []string) bool {
	return slices.ContainsFunc(fields, func(name string) bool {
		return slices.Contains([]string{"serverurl", "serverpublickey", "smartvpnconfig", "wireguardconfig"}, strings.ToLower(name))
	})
}

// wgEasyClient leaves out privateKey, so that it is never read.
type wgEasyClient struct {
	Name, Address, PublicKey, PreSharedKey, ExpiredAt string
	// Enabled is false if missing, as it is to wg-easy.
	Enabled    bool
	AllowedIPs any
}

func readWGEasy(text []byte) (*Server, error) {
	var top map[string]json.RawMessage
	if err := json.Unmarshal(text, &top); err != nil {
		offset := len(text)
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			offset = min(offset, int(syntax.Offset))
		}
		return nil, fmt.Errorf("line %d: the JSON is damaged or cut short; take a new copy of wg0.json", 1+bytes.Count(text[:offset], []byte("\n")))
	}
	if isHubClient(slices.Collect(maps.Keys(top))) {
		return nil, errHubClient
	}
	s := &Server{Kind: wgEasyKind}
	var clients []member
	hasServer, hasClients := false, false
	for _, part := range members(member{line: 1, value: bytes.TrimRight(text, " \t\n")}) {
		switch strings.ToLower(part.name) {
		case "server":
			if err := s.readWGEasyServer(part.value); err != nil {
				return nil, fmt.Errorf("line %d: server: %w", part.line, err)
			}
			hasServer = true
		case "clients":
			clients, hasClients = append(clients, members(part)...), part.value[0] == '{'
		}
	}
	if !hasServer || !hasClients {
		return nil, errors.New(`this JSON is not wg-easy's wg0.json, which has the objects "server" and "clients"; import that, or the server's wg0.conf`)
	}
	for _, client := range clients {
		peer, err := s.readWGEasyClient(client)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", client.line, err)
		}
		s.Peers = append(s.Peers, peer)
	}
	return s, nil
}

// member is a value in a JSON object, with the line on which it starts.
type member struct {
	name  string
	line  int
	value json.RawMessage
}

// members lists those of a valid JSON object in order, repeated names included.
func members(object member) (list []member) {
	decoder := json.NewDecoder(bytes.NewReader(object.value))
	if first, _ := decoder.Token(); first != json.Delim('{') {
		return nil
	}
	line, counted := object.line, 0
	for decoder.More() {
		var m member
		token, _ := decoder.Token()
		if decoder.Decode(&m.value) != nil {
			break
		}
		start := int(decoder.InputOffset()) - len(m.value)
		line, counted = line+bytes.Count(object.value[counted:start], []byte("\n")), start
		m.name, _ = token.(string)
		m.line = line
		list = append(list, m)
	}
	return list
}

func decodeObject(value []byte, target any) error {
	err := json.Unmarshal(value, target)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if wrong.Field == "" {
			return errors.New("expected an object")
		}
		return fmt.Errorf("%s: expected a %s", wrong.Field, wrong.Type)
	}
	return err
}

func (s *Server) readWGEasyServer(value []byte) (err error) {
	var server struct{ PrivateKey, PublicKey, Address string }
	if err := decodeObject(value, &server); err != nil {
		return err
	}
	if s.Key, err = crypto.ParsePrivateKey(strings.TrimSpace(server.PrivateKey)); err != nil {
		return fmt.Errorf("privateKey: %w", err)
	}
	if public := strings.TrimSpace(server.PublicKey); public != "" && public != s.Key.Public().String() {
		return errors.New("publicKey, which the clients have, does not belong to privateKey; take a new copy of wg0.json")
	}
	addr, err := parseIPv4(server.Address)
	if err != nil {
		return err
	}
	return s.setAddress(netip.PrefixFrom(addr, wgEasyBits))
}

func (s *Server) readWGEasyClient(m member) (peer Peer, err error) {
	var client wgEasyClient
	if err := decodeObject(m.value, &client); err != nil {
		return peer, err
	}
	peer = Peer{Line: m.line, Name: client.Name, Disabled: !client.Enabled}
	if peer.PublicKey, err = crypto.ParsePublicKey(strings.TrimSpace(client.PublicKey)); err != nil {
		return peer, fmt.Errorf("publicKey: %w", err)
	}
	if text := strings.TrimSpace(client.PreSharedKey); text != "" {
		if peer.PresharedKey, err = crypto.ParsePresharedKey(text); err != nil {
			return peer, fmt.Errorf("preSharedKey: %w", err)
		}
	}
	if peer.IP, err = parseIPv4(client.Address); err != nil {
		return peer, err
	}
	if !s.Pool.Subnet.Contains(peer.IP) {
		return peer, outsidePool(peer.IP, s.Pool.Subnet)
	}
	if client.ExpiredAt != "" {
		if peer.ExpiresAt, err = time.Parse(time.RFC3339, strings.ToUpper(client.ExpiredAt)); err != nil || peer.ExpiresAt.IsZero() {
			return peer, errors.New("expiredAt: expected null or a time such as 2027-01-31T23:59:59Z")
		}
	}
	if client.AllowedIPs != nil {
		s.warn("line %d: allowedIPs is left out, as wg-easy never applied it", m.line)
	}
	return peer, nil
}

func parseIPv4(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil || !addr.Is4() {
		return addr, errors.New("address: expected a bare IPv4 address such as 10.8.0.2")
	}
	return addr, nil
}
