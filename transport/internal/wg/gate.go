package wg

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.zx2c4.com/wireguard/device"

	"smartvpn/crypto"
	"smartvpn/internal/udp"
)

const (
	sourceInterval = time.Second / 50 // between initiations from one source
	sourceBurst    = 50
	sourceShare    = 16 // places that one source may hold in the proven queue
	sourceBuckets  = 4096
)

// initiation is a first handshake message on its way to the worker.
type initiation struct {
	message [device.MessageInitiationSize]byte
	path    udp.Path
	source  *source // set if it has a place in the proven queue
}

// source is the budget of the addresses that share a hash.
type source struct {
	// Anyone can claim an address, so initiations without a cookie have their
	// own budget and cannot spend that of the address's owner.
	unproven, proven budget
	queued           atomic.Int32
}

// budget is a token bucket, kept as the time at which it is full again.
type budget time.Duration

func (b *budget) take(now time.Duration) bool {
	full := max(time.Duration(*b), now) + sourceInterval
	if full-now > sourceBurst*sourceInterval {
		return false
	}
	*b = budget(full)
	return true
}

// gate decides, without public-key work, which initiations are worth it. Those
// that prove their address with a cookie go first; under load the others are
// sent a cookie instead. Its memory is fixed.
type gate struct {
	cookies                     device.CookieChecker
	proven, unproven, challenge chan initiation

	// Used by the socket's reader alone.
	started   time.Time
	busyUntil time.Duration
	seed      maphash.Seed
	sources   [sourceBuckets]source
}

func newGate(key crypto.PublicKey) *gate {
	g := &gate{
		proven:    make(chan initiation, 1024),
		unproven:  make(chan initiation, 128),
		challenge: make(chan initiation, 1024),
		started:   time.Now(),
		seed:      maphash.MakeSeed(),
	}
	g.cookies.Init(device.NoisePublicKey(key))
	return g
}

// offer never blocks.
func (g *gate) offer(d udp.Datagram) {
	if len(d.Data) != device.MessageInitiationSize || !g.cookies.CheckMAC1(d.Data) {
		return
	}
	in := initiation{message: [device.MessageInitiationSize]byte(d.Data), path: d.Path}
	now, from := time.Since(g.started), g.sourceOf(d.Remote.Addr())
	if g.cookies.CheckMAC2(d.Data, d.Remote.AppendTo(nil)) {
		share := int32(sourceShare)
		if len(g.proven) > cap(g.proven)/2 {
			share = 1
		}
		in.source = from
		if from.queued.Load() < share && from.proven.take(now) && enqueue(g.proven, in) {
			from.queued.Add(1)
		}
		return
	}
	if len(g.unproven) == cap(g.unproven) || len(g.proven) > 2*sourceShare {
		g.busyUntil = now + device.UnderLoadAfterTime
	}
	if now < g.busyUntil || !from.unproven.take(now) || !enqueue(g.unproven, in) {
		enqueue(g.challenge, in)
	}
}

// sourceOf counts an IPv6 /64 as one source.
func (g *gate) sourceOf(addr netip.Addr) *source {
	raw := addr.As16()
	if addr.Is6() {
		clear(raw[8:])
	}
	return &g.sources[maphash.Bytes(g.seed, raw[:])%sourceBuckets]
}

func enqueue(queue chan<- initiation, in initiation) bool {
	select {
	case queue <- in:
		return true
	default:
		return false
	}
}

// next waits for an initiation, and reports false once done is closed.
func (g *gate) next(done <-chan struct{}) (in initiation, ok bool) {
	unproven := g.unproven
	if len(g.proven) > 0 {
		unproven = nil
	}
	select {
	case in = <-g.proven:
		in.source.queued.Add(-1)
	case in = <-unproven:
	case <-done:
		return in, false
	}
	return in, true
}

// sendCookies runs apart from the socket's reader, because a write may wait.
func (g *gate) sendCookies(socket *udp.Conn, done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		case in := <-g.challenge:
			reply, err := g.cookies.CreateReply(in.message[:], firstIndex(in.message[:]), in.path.Remote.AppendTo(nil))
			if err != nil {
				continue
			}
			if message, err := binary.Append(nil, binary.LittleEndian, reply); err == nil {
				_ = socket.Write([][]byte{message}, in.path) // the source may be false or unreachable
			}
		}
	}
}
