// Package invitation is what a hub and a device agree on to redeem an
// invitation: the [Link], and one Noise IK exchange in an HTTP POST. The device
// calls [Ask] and the hub [Receive].
package invitation

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/url"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"

	"smartvpn/crypto"
)

const (
	// Path follows the hub's URL. Devices post to it, and browsers add the token.
	Path = "invite"
	// MaxRequest bounds a device's request, in bytes.
	MaxRequest = 1 << 10
	// MaxAnswer bounds the hub's answer.
	MaxAnswer = 8 << 20

	prologue = "smartvpn invitation 1"
	// The handshake's answer is an ephemeral key and a sealed key. That key opens
	// the rest of the body, since a config can outgrow a Noise message.
	handshakeLen = 32 + chacha20poly1305.KeySize + chacha20poly1305.Overhead
)

// Link is an invitation's URL: BASE invite/TOKEN#HUBKEY.
type Link struct {
	// Base is the hub's http or https URL, ending in a slash.
	Base   string
	Token  string
	HubKey crypto.PublicKey
}

// URL returns the link as text, which is a secret.
func (l Link) URL() string {
	return l.Base + Path + "/" + l.Token + "#" + base64.RawURLEncoding.EncodeToString(l.HubKey[:])
}

// Parse reads a link. Its errors never quote it.
func Parse(text string) (Link, error) {
	malformed := errors.New("this is not an invitation's URL, which has the form https://HOST/invite/TOKEN#KEY")
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Hostname() == "" || u.Scheme != "https" && u.Scheme != "http" {
		return Link{}, malformed
	}
	path := strings.TrimSuffix(u.EscapedPath(), "/")
	slash := strings.LastIndexByte(path, '/') + 1
	prefix, ok := strings.CutSuffix(path[:slash], "/"+Path+"/")
	if !ok {
		return Link{}, malformed
	}
	key, err := base64.RawURLEncoding.DecodeString(u.Fragment)
	if err != nil || len(key) != len(crypto.PublicKey{}) {
		return Link{}, errors.New("the invitation's URL lacks the hub's key after its #; copy all of it, and put it in quotes")
	}
	return Link{Base: u.Scheme + "://" + u.Host + prefix + "/", Token: path[slash:], HubKey: crypto.PublicKey(key)}, nil
}

// Request is what a device sends. Its Noise key is that of the handshake.
type Request struct {
	Token       string           `json:"token"`
	WGPublicKey crypto.PublicKey `json:"wgPublicKey"`
}

// Answer has a config without private keys, or the reason for a refusal.
type Answer struct {
	Config  json.RawMessage `json:"config,omitempty"`
	Refusal string          `json:"refusal,omitempty"`
}

// Ask returns a request's body, which only the holder of hubKey can read, and
// the function that opens the answer.
func Ask(key crypto.PrivateKey, hubKey crypto.PublicKey, request Request) (body []byte, open func([]byte) (Answer, error), err error) {
	payload, err := json.Marshal(request)
	if err != nil {
		return nil, nil, err
	}
	handshake, body, err := crypto.NewNoise(key, prologue).Initiate(hubKey, payload)
	return body, func(body []byte) (answer Answer, err error) {
		if len(body) < handshakeLen {
			return answer, errors.New("the answer is too short")
		}
		_, bodyKey, err := handshake.Finish(body[:handshakeLen])
		if err != nil {
			return answer, err
		}
		cipher, err := chacha20poly1305.New(bodyKey)
		if err != nil {
			return answer, err
		}
		plain, err := cipher.Open(nil, make([]byte, cipher.NonceSize()), body[handshakeLen:], nil)
		if err == nil {
			err = json.Unmarshal(plain, &answer)
		}
		return answer, err
	}, err
}

// Receive opens a request's body, has decide answer it, and returns the answer's body.
func Receive(hubKey crypto.PrivateKey, body []byte, decide func(Request, crypto.PublicKey) Answer) ([]byte, error) {
	handshake, payload, err := crypto.NewNoise(hubKey, prologue).Respond(body)
	if err != nil {
		return nil, err
	}
	var request Request
	if err := json.Unmarshal(payload, &request); err != nil {
		return nil, err
	}
	bodyKey := make([]byte, chacha20poly1305.KeySize)
	_, _ = rand.Read(bodyKey) // never fails
	cipher, err := chacha20poly1305.New(bodyKey)
	if err != nil {
		return nil, err
	}
	peer := handshake.Peer()
	_, message, err := handshake.Finish(bodyKey)
	if err != nil {
		return nil, err
	}
	plain, err := json.Marshal(decide(request, peer))
	if err != nil {
		return nil, err
	}
	// The key seals this one message, so a zero nonce is safe.
	return cipher.Seal(message, make([]byte, cipher.NonceSize()), plain, nil), nil
}
