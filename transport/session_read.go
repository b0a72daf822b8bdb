package transport

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"smartvpn/transport/internal/record"
)

const (
	maxBatch     = 128
	maxGrantLen  = 16 << 20
	maxReasonLen = 64
)

// streamReader is the state of the goroutine that reads the carrier.
type streamReader struct {
	*session
	batch   []Packet
	grant   []byte
	goodbye Reason
}

// readStream reads until the peer leaves or the carrier fails, and says which.
// It goes on after the session has ended, to see the peer close.
func (s *session) readStream() error {
	r := streamReader{session: s}
	for r.goodbye == "" {
		frame, message, err := s.carrier.readMessage(record.MaxFrame)
		if err != nil {
			return err
		}
		if err := r.readFrame(message); err != nil {
			s.end(ReasonProtocol, fmt.Errorf("%w: %w", ReasonProtocol, err), true)
		}
		frame.Release()
	}
	return r.goodbye
}

func (r *streamReader) readFrame(message []byte) error {
	records, rekeyed, err := r.keys.openStream(message)
	if err != nil {
		return err
	}
	r.heard.Store(true)
	if r.datagrams == nil {
		r.path.pong.raise() // on one ordered stream any frame is as good
	}
	if rekeyed && !r.keys.client {
		r.postRecord(record.Confirm, nil)
	}
	for len(records) >= record.HeaderLen && err == nil && r.goodbye == "" {
		kind, body, rest, ok := record.Next(records)
		if !ok {
			err = errors.New("a record is longer than its frame")
		} else if kind != record.Packet {
			err = r.readControl(kind, body)
		} else if p, ok := record.ParsePacket(body); ok {
			if len(r.batch) == maxBatch {
				r.batch = r.handOver(r.batch)
			}
			r.batch = append(r.batch, p)
			r.heardBulk.raise()
		}
		records = rest
	}
	r.batch = r.handOver(r.batch)
	return err
}

// handOver delivers a batch and returns it emptied, holding on to no buffer.
func (s *session) handOver(batch []Packet) []Packet {
	s.receiveMu.Lock()
	defer s.receiveMu.Unlock()
	if !s.hasEnded() {
		s.deliver(batch)
	}
	clear(batch)
	return batch[:0]
}

func (r *streamReader) readControl(kind record.Type, body []byte) error {
	switch client := r.keys.client; {
	case kind == record.Disconnect && client:
		r.goodbye = parseReason(string(body))
	case kind == record.Disconnect:
		r.goodbye = ReasonClosed // a client has no say in what the hub records
	case kind == record.Ping && !client && r.datagrams == nil:
		r.post(func(o *outbox) { o.pong = true })
	case kind == record.RekeyRequest && !client:
		answer, err := r.keys.answer(body)
		if err != nil {
			return err
		}
		r.postRecord(record.RekeyAnswer, answer)
	case kind == record.RekeyAnswer && client:
		if err := r.keys.finish(body); err != nil {
			return err
		}
		r.postRecord(record.Confirm, nil)
	case (kind == record.Grant || kind == record.GrantPart) && client:
		return r.readGrant(body, kind == record.Grant)
	}
	return nil
}

func (r *streamReader) readGrant(part []byte, last bool) error {
	if len(r.grant)+len(part) > maxGrantLen {
		return errors.New("the grant is larger than 16 MiB")
	}
	if r.grant = append(r.grant, part...); !last {
		return nil
	}
	var grant Grant
	err := json.Unmarshal(r.grant, &grant)
	if r.grant = nil; err != nil {
		return fmt.Errorf("read the grant: %w", err)
	}
	r.receiveMu.Lock()
	defer r.receiveMu.Unlock()
	if !r.hasEnded() {
		r.granted(grant)
	}
	return nil
}

// parseReason accepts only what is safe to print.
func parseReason(text string) Reason {
	if text == "" || len(text) > maxReasonLen || strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
		return ReasonProtocol
	}
	return Reason(text)
}
