package wg

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"

	"smartvpn/crypto"
	"smartvpn/internal/packet"
	"smartvpn/internal/udp"
)

const (
	// maxUnanswered is how many initiations in a row, 5 seconds apart, may go
	// by with nothing heard before the peer counts as dead.
	maxUnanswered = 3
	// maxStaged bounds what the device hoards while it waits for a session.
	maxStaged = 256
)

// ClientConfig describes the one peer of a client.
type ClientConfig struct {
	Settings
	PrivateKey crypto.PrivateKey
	PeerKey    crypto.PublicKey
	Endpoint   netip.AddrPort
	Keepalive  time.Duration
	MTU        int
	Control    func(network, address string, c syscall.RawConn) error
}

// Client is a device with one peer, at a fixed endpoint.
type Client struct {
	device   *device.Device
	inbox    inbox
	endpoint *endpoint

	unanswered atomic.Int32 // initiations since the peer was last heard
	staged     atomic.Int32 // packets given to the device since any came out
	connected  chan struct{}

	// Send lends its batch to the device's reader, and waits to get it back.
	lend     chan []packet.Packet
	returned chan struct{}
	borrowed bool
	rest     []packet.Packet
	pieces   packet.Segments

	running    chan struct{} // closed once deliver is set
	delivering sync.Mutex
	deliver    func([]packet.Packet)
	received   []packet.Packet

	life    context.Context
	end     context.CancelCauseFunc
	closing sync.Once
}

// Dial returns once a handshake has completed.
func Dial(ctx context.Context, config ClientConfig) (*Client, error) {
	socket, err := udp.Listen(":0", config.Control)
	if err != nil {
		return nil, err
	}
	c := &Client{
		inbox:     inbox{socket: socket},
		endpoint:  &endpoint{Path: udp.Path{Remote: config.Endpoint}},
		connected: make(chan struct{}, 1),
		lend:      make(chan []packet.Packet),
		returned:  make(chan struct{}, 1),
		running:   make(chan struct{}),
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	if err = c.start(config); err == nil {
		select {
		case <-c.connected:
			return c, nil
		case <-c.life.Done():
			err = context.Cause(c.life)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	c.Close()
	return nil, err
}

func (c *Client) start(config ClientConfig) (err error) {
	if c.device, err = newDevice(c, config.PrivateKey, config.MTU, slog.New(slog.DiscardHandler)); err != nil {
		return err
	}
	if err := c.device.Up(); err != nil {
		return err
	}
	peer, err := c.device.NewPeer(device.NoisePublicKey(config.PeerKey))
	if err != nil {
		return err
	}
	peer.SetEndpointFromPacket(c.endpoint)
	var text strings.Builder
	fmt.Fprintf(&text, "public_key=%x\npreshared_key=%x\n", config.PeerKey[:], config.PresharedKey.Bytes())
	for _, prefix := range config.AllowedIPs {
		fmt.Fprintf(&text, "allowed_ip=%s\n", prefix)
	}
	if err := c.device.IpcSet(text.String()); err != nil {
		return err
	}
	// Before the keepalive is set, which would send it and hide its error.
	if err := peer.SendHandshakeInitiation(false); err != nil {
		return err
	}
	seconds := (config.Keepalive + time.Second - 1) / time.Second
	return c.device.IpcSet(fmt.Sprintf("public_key=%x\npersistent_keepalive_interval=%d\n", config.PeerKey[:], int64(seconds)))
}

// Run delivers packets until it returns [ErrSilent] or [ErrClosed]. Call it once.
func (c *Client) Run(deliver func([]packet.Packet)) error {
	c.deliver = deliver
	close(c.running)
	<-c.life.Done()
	c.delivering.Lock() // no call of deliver outlasts Run
	defer c.delivering.Unlock()
	return context.Cause(c.life)
}

// Send waits until the device has taken the batch. Calls must not overlap.
func (c *Client) Send(batch []packet.Packet) error {
	if c.life.Err() == nil {
		select {
		case c.lend <- batch:
			<-c.returned
		case <-c.life.Done():
		}
	}
	return context.Cause(c.life)
}

// Close makes Run and Send return, and frees the device. It waits for a call of
// deliver, and so must not be called from one.
func (c *Client) Close() {
	c.closing.Do(func() {
		c.end(ErrClosed)
		c.inbox.socket.Close()
		c.device.Close()
	})
}

func (c *Client) toEncrypt(bufs [][]byte, sizes []int, offset int) (n int, err error) {
	for n == 0 {
		if !c.borrowed {
			select {
			case c.rest = <-c.lend:
				c.borrowed = true
			case <-c.life.Done():
				return 0, os.ErrClosed
			}
		}
		if c.unanswered.Load() > 0 && c.staged.Load() > maxStaged {
			c.rest, c.pieces = nil, packet.Segments{}
		}
		for {
			n += cutInto(&c.pieces, bufs[n:], sizes[n:], offset)
			if c.pieces.NextLen() > 0 {
				break
			}
			if len(c.rest) == 0 {
				c.borrowed = false
				c.returned <- struct{}{}
				break
			}
			c.pieces, c.rest = packet.Cut(c.rest[0]), c.rest[1:]
		}
	}
	c.staged.Add(int32(n))
	return n, nil
}

func (c *Client) toNetwork(bufs [][]byte, to *endpoint) error {
	kind := messageType(bufs[0])
	if kind == device.MessageInitiationType && c.unanswered.Add(1) > maxUnanswered {
		c.end(ErrSilent)
		return nil
	}
	err := c.inbox.socket.Write(bufs, to.Path)
	if kind == device.MessageTransportType {
		c.staged.Store(0)
		signal(c.connected)
	}
	return err
}

func (c *Client) fromNetwork(bufs [][]byte, sizes []int, endpoints []conn.Endpoint) (int, error) {
	datagrams, err := c.inbox.next(len(bufs))
	for i, d := range datagrams {
		sizes[i], endpoints[i] = copy(bufs[i], d.Data), c.endpoint
	}
	return len(datagrams), err
}

func (c *Client) decrypted(bufs [][]byte, offset int) {
	c.unanswered.Store(0)
	select {
	case <-c.running:
	case <-c.life.Done():
	}
	c.delivering.Lock()
	defer c.delivering.Unlock()
	if c.life.Err() != nil {
		return
	}
	c.received = c.received[:0]
	for _, buf := range bufs {
		c.received = append(c.received, packet.Packet{Data: buf[offset:len(buf):len(buf)]})
	}
	c.deliver(c.received)
}

func (c *Client) logged(format string, _ ...any) {
	if format == logKeepalive || format == logResponse {
		c.unanswered.Store(0)
	}
}
