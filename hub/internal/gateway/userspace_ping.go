package gateway

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"smartvpn/internal/packet"
)

const (
	maxPings, maxPingsPerSource = 128, 32
	pingTimeout                 = 3 * time.Second
)

// forwardPing answers a ping if its destination answers the host's own.
func (g *userspace) forwardPing(h *packet.Header, p packet.Packet) {
	src, dst, id := h.Src, h.Dst, h.SrcPort
	if _, ok := g.outside(netip.AddrPortFrom(dst, 0)); !ok {
		return
	}
	flow := g.pings.add(g.ctx, g.clientAt(src))
	if flow == nil {
		return
	}
	if !g.begin() {
		flow.remove()
		return
	}
	seq, payload := binary.BigEndian.Uint16(p.Data[h.Transport+6:]), slices.Clone(p.Data[h.Payload:])
	go func() {
		defer g.work.Done()
		defer flow.remove()
		ctx, cancel := context.WithTimeout(flow.ctx, pingTimeout)
		defer cancel()
		if g.host.Load().has(dst) || answersPing(ctx, dst, payload) {
			g.cfg.Deliver([]packet.Packet{packet.BuildEcho(dst, src, true, id, seq, payload)})
		}
	}()
}

// answersPing uses what this user is allowed: a ping socket, a raw socket, or the system's ping program.
func answersPing(ctx context.Context, dst netip.Addr, payload []byte) bool {
	datagram, raw := "udp6", "ip6:ipv6-icmp"
	if dst.Is4() {
		datagram, raw = "udp4", "ip4:icmp"
	}
	if conn, err := icmp.ListenPacket(datagram, ""); err == nil {
		return exchangeEcho(ctx, conn, &net.UDPAddr{IP: dst.AsSlice()}, dst, payload)
	}
	if conn, err := icmp.ListenPacket(raw, ""); err == nil {
		return exchangeEcho(ctx, conn, &net.IPAddr{IP: dst.AsSlice()}, dst, payload)
	}
	// Windows's program succeeds for an unreachable host too.
	return runtime.GOOS != "windows" && exec.CommandContext(ctx, "ping", "-c", "1", "-s", strconv.Itoa(len(payload)), dst.String()).Run() == nil
}

func exchangeEcho(ctx context.Context, conn *icmp.PacketConn, to net.Addr, dst netip.Addr, payload []byte) bool {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var request, reply icmp.Type = ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	if dst.Is4() {
		request, reply = ipv4.ICMPTypeEcho, ipv4.ICMPTypeEchoReply
	}
	// A ping socket chooses the identifier itself, so the sequence number marks the answer.
	echo := &icmp.Echo{ID: rand.N(1 << 16), Seq: rand.N(1 << 16), Data: payload}
	message, err := (&icmp.Message{Type: request, Body: echo}).Marshal(nil)
	if err != nil {
		return false
	}
	if _, err := conn.WriteTo(message, to); err != nil {
		return false
	}
	const headerRoom = 128
	for buf := make([]byte, headerRoom+len(payload)); ; {
		n, from, err := conn.ReadFrom(buf)
		if err != nil {
			return false
		}
		if got, err := icmp.ParseMessage(request.Protocol(), buf[:n]); err == nil && got.Type == reply && from.String() == to.String() {
			if answer, ok := got.Body.(*icmp.Echo); ok && answer.Seq == echo.Seq && bytes.Equal(answer.Data, payload) {
				return true
			}
		}
	}
}
