package transport

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"

	"smartvpn/transport/internal/record"
)

const (
	// baseDatagram fits every path that QUIC can use at all.
	baseDatagram = quicPacketSize - 37
	// After this many unanswered probes the path is taken to have shrunk.
	missedProbes = 3
)

// datagramLane carries a QUIC session's packets.
type datagramLane struct {
	session *session
	conn    *quic.Conn
	start   <-chan struct{} // if set, datagrams are left unread until it is closed

	// Under the session's sendMu.
	splitter record.Splitter
	tooLarge *quic.DatagramTooLargeError

	// quic-go never lowers its estimate of a path, so probes check it.
	sentLarge  atomic.Bool
	unanswered atomic.Int32

	joinMu sync.Mutex
	joiner record.Joiner
	batch  []Packet
}

func newDatagramLane(s *session, conn *quic.Conn) *datagramLane {
	d := &datagramLane{session: s, conn: conn}
	d.splitter.Emit = d.emit
	return d
}

// pathLimit asks quic-go for its largest datagram in the only way it offers:
// by sending one that is too large.
func (d *datagramLane) pathLimit() int {
	frame := record.Get()
	defer frame.Release()
	if errors.As(d.conn.SendDatagram(frame.Space()), &d.tooLarge) {
		return max(int(d.tooLarge.MaxDatagramPayloadSize), baseDatagram)
	}
	return baseDatagram
}

func (d *datagramLane) sendPackets(records []byte) error {
	d.session.sendMu.Lock()
	defer d.session.sendMu.Unlock()
	size := baseDatagram
	if len(records)+record.Overhead > size {
		d.sentLarge.Store(true)
		if d.unanswered.Load() <= missedProbes {
			size = d.pathLimit()
		}
	}
	if len(records) >= bigDatagram {
		d.session.path.sentBig.raise()
	}
	d.session.spoke.Store(true)
	return d.splitter.Split(records, size)
}

func (d *datagramLane) emit(frame *record.Frame) error {
	keys := d.session.keys.sending.Load()
	sealed, err := frame.Seal(keys.epoch, keys.Datagram)
	if err != nil {
		return err
	}
	if err = d.conn.SendDatagram(sealed); err != nil && errors.As(err, &d.tooLarge) {
		return nil // lost to a change of path just now
	}
	return err
}

// sendPing sends a Ping or a Pong. Padding makes it test the size that packets
// fall back to; only the hub's Ping is small, since it reports that big ones fail.
func (d *datagramLane) sendPing(kind record.Type) error {
	d.session.sendMu.Lock()
	defer d.session.sendMu.Unlock()
	frame := record.Get()
	defer frame.Release()
	frame.Reset(baseDatagram)
	if frame.Add(kind, 0); kind == record.Pong || d.session.keys.client {
		frame.Pad()
	}
	return d.emit(frame)
}

func (d *datagramLane) sendSignals(o outbox) error {
	if o.ping {
		if err := d.sendPing(record.Ping); err != nil {
			return err
		}
	}
	if o.pong {
		if err := d.sendPing(record.Pong); err != nil {
			return err
		}
	}
	if !o.keepalive && !o.probe && !o.probeAnswer {
		return nil
	}
	d.session.sendMu.Lock()
	defer d.session.sendMu.Unlock()
	frame := record.Get()
	defer frame.Release()
	if o.probe {
		frame.Reset(d.pathLimit())
		frame.Add(record.Probe, 0)
		frame.Pad()
		if err := d.emit(frame); err != nil || !o.keepalive && !o.probeAnswer {
			return err
		}
	}
	// Even an empty frame makes a packet long enough to draw a stateless reset.
	if frame.Reset(baseDatagram); o.probeAnswer {
		frame.Add(record.ProbeAnswer, 0)
	}
	d.session.spoke.Store(true)
	return d.emit(frame)
}

func (d *datagramLane) tick() {
	if d.sentLarge.Swap(false) {
		if d.unanswered.Add(1) > 1 && !d.session.keys.client {
			d.session.ping()
		}
		d.session.post(func(o *outbox) { o.probe = true })
	}
	if d.joinMu.TryLock() { // the clocks must not wait for a slow receiver
		d.joiner.Expire()
		d.joinMu.Unlock()
	}
}

// readLoop delivers together whatever has arrived together. Why the connection
// ended is for the stream's reader to report.
func (d *datagramLane) readLoop() {
	if d.start != nil {
		select {
		case <-d.start:
		case <-d.session.ended:
		}
	}
	poll := &pollContext{Context: context.Background(), done: make(chan struct{})}
	close(poll.done)
	for {
		datagram, err := d.conn.ReceiveDatagram(context.Background())
		if err != nil {
			return
		}
		d.joinMu.Lock()
		authentic := d.read(datagram)
		for range maxBatch / 2 {
			poll.expired = false
			if datagram, err = d.conn.ReceiveDatagram(poll); err != nil {
				break
			}
			authentic = d.read(datagram) || authentic
		}
		if authentic {
			d.session.heard.Store(true)
			d.flush()
		}
		d.joinMu.Unlock()
	}
}

func (d *datagramLane) flush() {
	d.batch = d.session.handOver(d.batch)
	d.joiner.Recycle()
}

func (d *datagramLane) read(datagram []byte) (authentic bool) {
	records, err := d.session.keys.openDatagram(datagram)
	if err != nil {
		return false
	}
	path, client, big := d.session.path, d.session.keys.client, len(datagram) >= bigDatagram
	if path.heard.raise(); big {
		path.heardBig.raise()
	}
	for kind, body, rest, ok := record.Next(records); ok; kind, body, rest, ok = record.Next(rest) {
		var p Packet
		var whole bool
		switch kind {
		case record.Packet:
			p, whole = record.ParsePacket(body)
		case record.Fragment:
			p, whole = d.joiner.Add(body)
		case record.Probe:
			d.session.post(func(o *outbox) { o.probeAnswer = true })
		case record.ProbeAnswer:
			d.unanswered.Store(0)
		case record.Ping:
			if client {
				path.doubt()
			} else {
				d.session.post(func(o *outbox) { o.pong = true })
			}
		case record.Pong:
			path.pong.raise()
		}
		if big && (kind == record.Packet || kind == record.Fragment) {
			d.session.heardBulk.raise()
		}
		if !whole {
			continue
		}
		if d.batch = append(d.batch, p); len(d.batch) == maxBatch {
			d.flush()
		}
	}
	return true
}

// pollContext expires at the moment that somebody would wait on it. That makes
// a non-blocking call of ReceiveDatagram, which refuses a context already done.
type pollContext struct {
	context.Context
	done    chan struct{}
	expired bool
}

func (c *pollContext) Done() <-chan struct{} {
	c.expired = true
	return c.done
}

func (c *pollContext) Err() error {
	if c.expired {
		return context.Canceled
	}
	return nil
}
