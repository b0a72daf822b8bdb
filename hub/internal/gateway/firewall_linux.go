package gateway

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// clause is a part of a rule: a match, or what to do.
type clause = []expr.Any

// install replaces the hub's table in one transaction. The rules name the TUN
// by index, so those of a killed hub match no later device, while the ones that
// close the host go on working.
func (h *host) install() error {
	nft := h.settings.NFT
	h.settings.Drop(h.table)
	nft.AddTable(h.table)
	chain := func(name string, kind nftables.ChainType, hook *nftables.ChainHook, priority *nftables.ChainPriority) func(...clause) {
		c := nft.AddChain(&nftables.Chain{Name: name, Table: h.table, Type: kind, Hooknum: hook, Priority: priority})
		return func(clauses ...clause) {
			nft.AddRule(&nftables.Rule{Table: h.table, Chain: c, Exprs: slices.Concat(clauses...)})
		}
	}
	var (
		index    = binaryutil.NativeEndian.PutUint32(uint32(h.tun.Index()))
		group    = binaryutil.NativeEndian.PutUint32(DeviceGroup)
		fromTUN  = meta(expr.MetaKeyIIF, expr.CmpOpEq, index...)
		toTUN    = meta(expr.MetaKeyOIF, expr.CmpOpEq, index...)
		notToTUN = meta(expr.MetaKeyOIF, expr.CmpOpNeq, index...)
		fromHubs = meta(expr.MetaKeyIIFGROUP, expr.CmpOpEq, group...)
		toHubs   = meta(expr.MetaKeyOIFGROUP, expr.CmpOpEq, group...)
		accept   = clause{&expr.Verdict{Kind: expr.VerdictAccept}}
		drop     = clause{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop}}
	)

	forward := chain("forward", nftables.ChainTypeFilter, nftables.ChainHookForward, nftables.ChainPriorityFilter)
	forward(toTUN, isReply(), accept)
	for _, lan := range h.cfg.LANs {
		forward(toTUN, sourceIn(lan), accept)
	}
	forward(toTUN, drop)
	// An accept ends only this table's say, so each hub still guards its own TUN.
	forward(fromHubs, accept)
	forward(toHubs, accept)
	for _, closed := range h.closures {
		inFamily := meta(expr.MetaKeyNFPROTO, expr.CmpOpEq, closed.family)
		for _, device := range closed.routing {
			name := make([]byte, unix.IFNAMSIZ)
			copy(name, device)
			forward(inFamily, meta(expr.MetaKeyIIFNAME, expr.CmpOpEq, name...), accept)
		}
		forward(inFamily, drop)
	}

	if listener := h.cfg.Management; listener.Port() != 0 {
		input := chain("input", nftables.ChainTypeFilter, nftables.ChainHookInput, nftables.ChainPriorityFilter)
		input(fromHubs, toListener(listener), drop)
	}
	if h.cfg.NAT {
		nat := chain("postrouting", nftables.ChainTypeNAT, nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource)
		nat(fromTUN, notToTUN, clause{&expr.Masq{}})
	}
	if err := nft.Flush(); err != nil {
		return fmt.Errorf("install the nftables table %s (the kernel needs nf_tables with conntrack and NAT): %w", h.table.Name, err)
	}
	return nil
}

func meta(key expr.MetaKey, op expr.CmpOp, value ...byte) clause {
	return clause{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Op: op, Register: 1, Data: value}}
}

func isReply() clause {
	states, none := binaryutil.NativeEndian.PutUint32(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), make([]byte, 4)
	return clause{
		&expr.Ct{Key: expr.CtKeySTATE, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: states, Xor: none},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: none},
	}
}

func sourceIn(network netip.Prefix) clause { return addressIn(network, 12, 8) }

func destinationIn(network netip.Prefix) clause { return addressIn(network, 16, 24) }

func addressIn(network netip.Prefix, offset4, offset6 uint32) clause {
	addr, offset := network.Masked().Addr(), offset6
	if addr.Is4() {
		offset = offset4
	}
	size := uint32(addr.BitLen() / 8)
	return append(meta(expr.MetaKeyNFPROTO, expr.CmpOpEq, familyOf(addr)),
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: size},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: size, Mask: net.CIDRMask(network.Bits(), addr.BitLen()), Xor: make([]byte, size)},
		&expr.Cmp{Register: 1, Data: addr.AsSlice()},
	)
}

func toListener(listener netip.AddrPort) clause {
	match := append(meta(expr.MetaKeyL4PROTO, expr.CmpOpEq, unix.IPPROTO_TCP),
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2},
		&expr.Cmp{Register: 1, Data: binaryutil.BigEndian.PutUint16(listener.Port())},
	)
	if addr := listener.Addr().Unmap(); addr.IsValid() && !addr.IsUnspecified() {
		match = append(match, destinationIn(netip.PrefixFrom(addr, addr.BitLen()))...)
	}
	return match
}
