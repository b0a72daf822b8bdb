package doctor

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"
)

// This file has a probe's fields as nftables loads them. Nil is unknown.

const tcpSYN, tcpACK = 0x02, 0x10

func word(value uint32) []byte { return binary.NativeEndian.AppendUint32(nil, value) }

func (p probe) meta(key expr.MetaKey) []byte {
	family := byte(unix.NFPROTO_IPV4)
	if p.is6 {
		family = unix.NFPROTO_IPV6
	}
	return map[expr.MetaKey][]byte{
		expr.MetaKeyIIFNAME: []byte(p.in.name + "\x00"), expr.MetaKeyOIFNAME: []byte(p.out.name + "\x00"),
		expr.MetaKeyIIF: word(p.in.index), expr.MetaKeyOIF: word(p.out.index),
		expr.MetaKeyIIFGROUP: word(p.in.group), expr.MetaKeyOIFGROUP: word(p.out.group),
		expr.MetaKeyNFPROTO: {family}, expr.MetaKeyL4PROTO: {p.protocol}, expr.MetaKeyPKTTYPE: {unix.PACKET_HOST},
	}[key]
}

func (p probe) state() uint32 {
	if p.reply {
		return expr.CtStateBitESTABLISHED
	}
	return expr.CtStateBitNEW
}

func (p probe) conntrack(key expr.CtKey) []byte {
	return map[expr.CtKey][]byte{expr.CtKeySTATE: word(p.state()), expr.CtKeySTATUS: word(0)}[key]
}

func (p probe) addressType() uint32 {
	if p.isLocal() {
		return unix.RTN_LOCAL
	}
	return unix.RTN_UNICAST
}

func (p probe) tcpFlags() byte {
	if p.reply {
		return tcpACK
	}
	return tcpSYN
}

func (p probe) payload(base expr.PayloadBase, offset, size uint32) []byte {
	var fields map[uint32][]byte
	switch {
	case base == expr.PayloadBaseTransportHeader:
		source, destination := p.ports()
		fields = map[uint32][]byte{0: binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, source), destination), 13: {p.tcpFlags()}}
	case base != expr.PayloadBaseNetworkHeader:
	case p.is6:
		fields = map[uint32][]byte{6: {p.protocol}, 8: p.source.AsSlice(), 24: p.destination.AsSlice()}
	default:
		fields = map[uint32][]byte{9: {p.protocol}, 12: p.source.AsSlice(), 16: p.destination.AsSlice()}
	}
	for start, field := range fields {
		if offset >= start && offset+size <= start+uint32(len(field)) {
			return field[offset-start:][:size]
		}
	}
	return nil
}

// extension judges a match that iptables-nft did not translate.
func (p probe) extension(match *expr.Match) answer {
	source, destination := p.ports()
	ports := func(from, to [2]uint16, inverted uint8) answer {
		return min(known(from[0] <= source && source <= from[1], inverted&1 != 0), known(to[0] <= destination && destination <= to[1], inverted&2 != 0))
	}
	switch info := match.Info.(type) {
	case *xt.Udp:
		return ports(info.SrcPorts, info.DstPorts, uint8(info.InvFlags))
	case *xt.Tcp:
		return min(ports(info.SrcPorts, info.DstPorts, uint8(info.InvFlags)), known(p.tcpFlags()&info.FlagsMask == info.FlagsCmp, info.InvFlags&4 != 0))
	case *xt.ConntrackMtinfo3:
		const byState = uint16(xt.ConntrackState)
		state := known(uint32(info.StateMask)&p.state() != 0, info.InvertFlags&byState != 0)
		if info.MatchFlags&^uint16(xt.ConntrackStateAlias) == byState || info.MatchFlags&byState != 0 && state == no {
			return state
		}
	case *xt.AddrTypeV1:
		if info.Source == 0 {
			const invertDestination = 2
			return known(uint32(info.Dest)&(1<<p.addressType()) != 0, info.Flags&invertDestination != 0)
		}
	case *xt.Unknown:
		if match.Name == "multiport" && match.Rev == 1 {
			return multiport(*info, source, destination)
		}
	}
	if match.Name == "comment" || match.Name == "limit" {
		return yes
	}
	return perhaps
}

// multiport reads the kernel's struct xt_multiport_v1.
func multiport(data []byte, source, destination uint16) answer {
	var info struct {
		Side, Count uint8
		Ports       [15]uint16
		StartsRange [15]uint8
		Invert      uint8
	}
	if _, err := binary.Decode(data, binary.NativeEndian, &info); err != nil {
		return perhaps
	}
	const sourceOnly, destinationOnly = 0, 1
	found, count := false, min(int(info.Count), len(info.Ports))
	for i := 0; i < count; i++ {
		low := info.Ports[i]
		if info.StartsRange[i] != 0 && i+1 < count {
			i++
		}
		has := func(port uint16) bool { return low <= port && port <= info.Ports[i] }
		found = found || info.Side != destinationOnly && has(source) || info.Side != sourceOnly && has(destination)
	}
	return known(found, info.Invert != 0)
}
