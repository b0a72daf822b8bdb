package transport

import (
	"encoding/json"
	"time"

	"smartvpn/transport/internal/record"
)

// outbox is what waits to be sent ahead of packets.
type outbox struct {
	records                       []controlRecord
	grant                         *Grant // only the newest matters
	keepalive, probe, probeAnswer bool
	ping, pong                    bool
}

type controlRecord struct {
	kind record.Type
	body []byte
}

func (s *session) post(change func(*outbox)) {
	s.outboxMu.Lock()
	change(&s.outbox)
	s.outboxMu.Unlock()
	s.wakeWriter()
}

func (s *session) postRecord(kind record.Type, body []byte) {
	s.post(func(o *outbox) { o.records = append(o.records, controlRecord{kind, body}) })
}

func (s *session) wakeWriter() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *session) writeLoop() {
	for !s.hasEnded() {
		busy, err := s.writeNext()
		if err != nil {
			s.writeFailed(err)
			return
		}
		if !busy {
			select {
			case <-s.wake:
			case <-s.ended:
			}
		}
	}
	if s.tell {
		_ = s.sendRecord(record.Disconnect, []byte(s.reason)) // the carrier is closed next in any case
	}
}

// writeFailed ends the session, after giving the reader time to find the peer's reason.
func (s *session) writeFailed(err error) {
	select {
	case <-s.ended:
	case <-time.After(lingerTime):
		s.fail(err)
	}
}

// writeNext sends the outbox and one frame of packets, if there is one.
func (s *session) writeNext() (busy bool, err error) {
	if err := s.sendOutbox(); err != nil || s.queue == nil {
		return false, err
	}
	frame := s.queue.Pop()
	if frame == nil {
		return false, nil
	}
	defer frame.Release()
	return true, s.sendPackets(frame)
}

func (s *session) sendOutbox() error {
	s.outboxMu.Lock()
	o := s.outbox
	s.outbox = outbox{}
	s.outboxMu.Unlock()
	if o.grant != nil {
		text, err := json.Marshal(o.grant)
		if err != nil {
			return err
		}
		for ; len(text) > record.MaxBody; text = text[record.MaxBody:] {
			o.records = append(o.records, controlRecord{record.GrantPart, text[:record.MaxBody]})
		}
		o.records = append(o.records, controlRecord{record.Grant, text})
	}
	for _, r := range o.records {
		if err := s.sendRecord(r.kind, r.body); err != nil {
			return err
		}
	}
	switch {
	case s.datagrams != nil:
		return s.datagrams.sendSignals(o)
	case o.ping:
		return s.sendRecord(record.Ping, nil)
	case o.pong:
		return s.sendRecord(record.Pong, nil)
	case o.keepalive:
		return s.sendRecord(record.Padding, nil)
	}
	return nil
}

// sendRecord sends one record reliably.
func (s *session) sendRecord(kind record.Type, body []byte) error {
	frame := record.Get()
	defer frame.Release()
	copy(frame.Add(kind, len(body)), body)
	return s.sendOnStream(frame)
}

func (s *session) sendPackets(frame *record.Frame) error {
	if s.datagrams != nil {
		return s.datagrams.sendPackets(frame.Records())
	}
	return s.sendOnStream(frame)
}

func (s *session) sendOnStream(frame *record.Frame) error {
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	keys := s.keys.sending.Load()
	sealed, err := frame.Seal(keys.epoch, keys.Stream)
	if err != nil {
		return err
	}
	s.spoke.Store(true)
	return s.carrier.writeMessage(sealed)
}
