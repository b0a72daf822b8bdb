package hostnet

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

const (
	// carrierMark is the same for all clients on a host, so that two full
	// tunnels cannot swallow each other's carrier.
	carrierMark = 0x687562

	markTable  = "smartvpn_carrier"
	srcValMark = "net/ipv4/conf/all/src_valid_mark"
)

// MarkSocket is a Control hook for net.Dialer and net.ListenConfig that keeps a socket out of the tunnel.
func MarkSocket(_, _ string, conn syscall.RawConn) (err error) {
	controlErr := conn.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, carrierMark)
	})
	if err = errors.Join(controlErr, err); err != nil {
		return fmt.Errorf("mark the socket to keep it out of the tunnel (this needs CAP_NET_ADMIN): %w", err)
	}
	return nil
}

// markReplies gives the hub's replies the carrier's mark. Unmarked, their way
// back seems to be the tunnel, and a reverse path filter drops them.
func markReplies(s *Settings, strict bool) error {
	table := &nftables.Table{Name: markTable, Family: nftables.TableFamilyINet}
	s.Drop(table)
	s.NFT.AddTable(table)
	isCarrier := &expr.Cmp{Register: 1, Data: binaryutil.NativeEndian.PutUint32(carrierMark)}
	add := func(name string, hook *nftables.ChainHook, exprs ...expr.Any) {
		chain := s.NFT.AddChain(&nftables.Chain{
			Name: name, Table: table, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityMangle,
		})
		s.NFT.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: exprs})
	}
	add("output", nftables.ChainHookOutput, &expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, isCarrier,
		&expr.Immediate{Register: 1, Data: isCarrier.Data}, &expr.Ct{Key: expr.CtKeyMARK, Register: 1, SourceRegister: true})
	add("prerouting", nftables.ChainHookPrerouting, &expr.Ct{Key: expr.CtKeyMARK, Register: 1}, isCarrier,
		&expr.Immediate{Register: 1, Data: isCarrier.Data}, &expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true})
	if err := s.NFT.Flush(); err != nil {
		return fmt.Errorf("install the nftables table %s: %w", markTable, err)
	}
	if !strict {
		return nil
	}
	if err := s.Keep(srcValMark); err != nil {
		return err
	}
	return s.Set(srcValMark, "1")
}

func unmarkReplies(s *Settings) error {
	s.Drop(&nftables.Table{Name: markTable, Family: nftables.TableFamilyINet})
	return errors.Join(s.NFT.Flush(), s.Restore())
}
