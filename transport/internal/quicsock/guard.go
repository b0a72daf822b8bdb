package quicsock

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"

	"smartvpn/internal/udp"
)

const (
	shortHeaderLen = 1 + IDLength
	idsPerPeer     = 8
)

// Guard judges each packet's source before quic-go sees it, because quic-go
// delivers data from a new address without saying where it came from.
//
// quic-go does not say whose a connection ID is either, so the guard learns
// that from the address where the ID is first used. IDs are encrypted serial
// numbers, and a connection can claim only those issued in its lifetime: a
// client that has left for a denied address cannot bring its spare IDs in under
// a new connection from there.
type Guard struct {
	cipher cipher.Block
	serial atomic.Uint64

	mu      sync.Mutex
	owners  map[uint64]*Peer
	at      map[netip.AddrPort][]*Peer
	scratch [aes.BlockSize]byte
}

// Peer is one connection. Its fields are under the guard's lock.
type Peer struct {
	guard   *Guard
	born    uint64
	addr    netip.AddrPort
	ids     []uint64
	permits func(netip.Addr) bool
}

// NewGuard returns a guard, which must also be the transport's ID generator.
func NewGuard() *Guard {
	var key [16]byte
	rand.Read(key[:])
	block, _ := aes.NewCipher(key[:]) // fails only on another key size
	return &Guard{cipher: block, owners: map[uint64]*Peer{}, at: map[netip.AddrPort][]*Peer{}}
}

// ConnectionIDLen is [IDLength].
func (*Guard) ConnectionIDLen() int { return IDLength }

// GenerateConnectionID issues the next ID.
func (g *Guard) GenerateConnectionID() (quic.ConnectionID, error) {
	var id [IDLength]byte
	binary.BigEndian.PutUint64(id[:], g.serial.Add(1))
	g.cipher.Encrypt(id[:], id[:])
	rand.Read(id[aes.BlockSize:])
	return quic.ConnectionIDFromBytes(id[:]), nil
}

// Add registers a new connection, which cannot roam yet.
func (g *Guard) Add(from netip.AddrPort) *Peer {
	g.mu.Lock()
	defer g.mu.Unlock()
	p := &Peer{guard: g, born: g.serial.Load(), addr: from}
	g.at[from] = append(g.at[from], p)
	return p
}

// SetPermits gives the judge of the peer's addresses. With nil the peer stays
// where it is; the old judge is not called once this returns.
func (p *Peer) SetPermits(permits func(netip.Addr) bool) {
	p.guard.mu.Lock()
	defer p.guard.mu.Unlock()
	p.permits = permits
}

// Remove forgets the connection.
func (p *Peer) Remove() {
	p.guard.mu.Lock()
	defer p.guard.mu.Unlock()
	p.leave()
	for _, id := range p.ids {
		delete(p.guard.owners, id)
	}
}

func (p *Peer) leave() {
	at := p.guard.at
	if at[p.addr] = slices.DeleteFunc(at[p.addr], func(other *Peer) bool { return other == p }); len(at[p.addr]) == 0 {
		delete(at, p.addr)
	}
}

// screen blanks the packets that may not pass. They are not dropped, so that
// one for a connection that has ended still draws a stateless reset.
func (g *Guard) screen(datagrams []udp.Datagram) {
	g.mu.Lock()
	defer g.mu.Unlock()
	var passedID [IDLength]byte
	var passedFrom netip.AddrPort
	for _, d := range datagrams {
		short := shortHeaderPacket(d.Data)
		if len(short) <= shortHeaderLen {
			continue
		}
		id := [IDLength]byte(short[1:])
		if id == passedID && d.Remote == passedFrom || g.allows(short[1:], d.Remote) {
			passedID, passedFrom = id, d.Remote
		} else {
			clear(short[shortHeaderLen:])
		}
	}
}

func (g *Guard) allows(id []byte, from netip.AddrPort) bool {
	g.cipher.Decrypt(g.scratch[:], id)
	if binary.BigEndian.Uint64(g.scratch[8:]) != 0 {
		return false
	}
	serial := binary.BigEndian.Uint64(g.scratch[:])
	p := g.owners[serial]
	if p == nil {
		p = g.claim(serial, from)
	}
	switch {
	case p == nil:
		return false
	case p.permits == nil:
		return from == p.addr
	case !p.permits(from.Addr()):
		return false
	case from != p.addr:
		p.leave()
		p.addr, g.at[from] = from, append(g.at[from], p)
	}
	return true
}

func (g *Guard) claim(serial uint64, from netip.AddrPort) *Peer {
	for _, p := range slices.Backward(g.at[from]) {
		if p.born >= serial {
			continue
		}
		if len(p.ids) == idsPerPeer {
			delete(g.owners, p.ids[0])
			p.ids = slices.Delete(p.ids, 0, 1)
		}
		p.ids, g.owners[serial] = append(p.ids, serial), p
		return p
	}
	return nil
}

// shortHeaderPacket skips a datagram's long-header packets (RFC 9000, sections
// 12.2 and 17.2), which carry no application data, and returns what follows.
func shortHeaderPacket(data []byte) []byte {
	const longForm, typeBits, initialType = 0x80, 0x30, 0
	skip := func(n uint64) { data = data[min(n, uint64(len(data))):] }
	skipCounted := func() {
		n, size, err := quicvarint.Parse(data)
		if err != nil {
			data = nil
		}
		skip(uint64(size) + n)
	}
	for len(data) > 0 && data[0]&longForm != 0 {
		initial := data[0]&typeBits == initialType
		skip(5)       // flags and version
		for range 2 { // connection IDs
			if len(data) > 0 {
				skip(1 + uint64(data[0]))
			}
		}
		if initial {
			skipCounted() // token
		}
		skipCounted()
	}
	return data
}
