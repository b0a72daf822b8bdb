package transport

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"smartvpn/crypto"
	"smartvpn/transport/internal/record"
)

const (
	// protocolName is the Noise prologue, the ALPN name and the WebSocket subprotocol.
	protocolName     = "smartvpn.1"
	handshakeTimeout = 10 * time.Second
	maxHandshakeLen  = 1024
)

// hello is the payload of both handshake messages.
type hello struct {
	KeepaliveMs uint32 `json:"keepaliveMs,omitempty"`
	Refused     Reason `json:"refused,omitempty"`
}

func makeHello(keepalive time.Duration, refused Reason) []byte {
	text, _ := json.Marshal(hello{uint32(keepalive.Milliseconds()), refused}) // cannot fail
	return text
}

func (h hello) keepalive() time.Duration {
	return keepaliveOrDefault(time.Duration(h.KeepaliveMs) * time.Millisecond)
}

// readHandshake returns a copy of the next message, which must be small.
func readHandshake(c carrier) ([]byte, error) {
	frame, message, err := c.readMessage(maxHandshakeLen)
	if err != nil {
		return nil, err
	}
	defer frame.Release()
	return append([]byte(nil), message...), nil
}

// handshake runs the hub's side up to the frame that proves the client live.
func (s *Server) handshake(ctx context.Context, c carrier) (*session, error) {
	defer context.AfterFunc(ctx, func() {
		if s.ctx.Err() != nil {
			c.abort(ReasonShutdown)
		} else {
			c.abort(ReasonTimeout)
		}
	})()
	message, err := readHandshake(c)
	if err != nil {
		return nil, err
	}
	responder, payload, err := s.noise.Respond(message)
	if err != nil {
		return nil, err
	}
	var theirs hello
	if err := json.Unmarshal(payload, &theirs); err != nil {
		return nil, err
	}
	var refused Reason
	if _, err := s.config.Handler.Admit(c.kind(), responder.Peer(), c.remoteAddr().Addr()); err != nil {
		refused = refusal(err)
	}
	first, answer, err := responder.Finish(makeHello(s.config.Keepalive, refused))
	if err != nil {
		return nil, err
	}
	if err := c.writeMessage(answer); err != nil {
		return nil, err
	}
	// A refused client closes here, which shows that it has the answer.
	message, err = readHandshake(c)
	if refused != "" {
		return nil, refused
	} else if err != nil {
		return nil, err
	}
	keys := newKeyring(s.noise, responder.Peer(), false, first, s.config.rekeyEvery)
	records, _, err := keys.openStream(message)
	if err != nil {
		return nil, err
	}
	if kind, _, _, ok := record.Next(records); !ok || kind != record.Confirm {
		return nil, errors.New("the client did not confirm")
	}
	return newSession(c, keys, s.config.Keepalive, theirs.keepalive()), nil
}

func refusal(err error) Reason {
	reason := ReasonClosed
	errors.As(err, &reason)
	return reason
}

// handshake runs the client's side up to, but without, the confirmation.
func (config *DialConfig) handshake(ctx context.Context, c carrier) (*session, error) {
	defer context.AfterFunc(ctx, func() { c.abort(ReasonClosed) })()
	noise, keepalive := crypto.NewNoise(config.PrivateKey, protocolName), keepaliveOrDefault(config.Keepalive)
	initiator, message, err := noise.Initiate(config.HubKey, makeHello(keepalive, ""))
	if err != nil {
		return nil, err
	}
	if err = c.writeMessage(message); err == nil {
		message, err = readHandshake(c)
	}
	if ctx.Err() != nil {
		return nil, fmt.Errorf("wait for the hub's handshake: %w", ctx.Err())
	} else if err != nil {
		return nil, fmt.Errorf("the hub did not answer the handshake; check that the config has this hub's public key: %w", err)
	}
	first, payload, err := initiator.Finish(message)
	if err != nil {
		return nil, err
	}
	var theirs hello
	if err := json.Unmarshal(payload, &theirs); err != nil {
		return nil, fmt.Errorf("%w: %w", ReasonProtocol, err)
	}
	if theirs.Refused != "" {
		return nil, parseReason(string(theirs.Refused))
	}
	return newSession(c, newKeyring(noise, config.HubKey, true, first, config.rekeyEvery), keepalive, theirs.keepalive()), nil
}
