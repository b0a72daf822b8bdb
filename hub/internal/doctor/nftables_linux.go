package doctor

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// readNFTables asks the kernel, so it needs no tool, and sees iptables-nft too.
func readNFTables() ([]hook, error) {
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.CloseLasting() }()
	tables, err := conn.ListTables()
	if err != nil {
		return nil, err
	}
	chains, err := conn.ListChains()
	if err != nil {
		return nil, err
	}
	families := map[nftables.TableFamily]string{nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6", nftables.TableFamilyINet: "inet"}
	var hooks []hook
	for _, source := range tables {
		const dormant = unix.NFT_TABLE_F_DORMANT | unix.NFT_TABLE_F_DORMANT<<24 // in either byte order
		if families[source.Family] == "" || source.Flags&dormant != 0 || strings.HasPrefix(source.Name, "smartvpn_") {
			continue
		}
		t := &table{family: families[source.Family], name: source.Name, chains: map[string][]rule{}}
		sets := map[string][]nftables.SetElement{}
		for _, chain := range chains {
			if chain.Table.Name != source.Name || chain.Table.Family != source.Family || chain.Type == nftables.ChainTypeNAT {
				continue
			}
			rules, err := conn.GetRules(source, chain)
			if err != nil {
				return nil, fmt.Errorf("chain %q of table %q: %w", chain.Name, source.Name, err)
			}
			t.chains[chain.Name] = nil
			for _, r := range rules {
				if err := readSets(conn, source, r, sets); err != nil {
					return nil, err
				}
				t.chains[chain.Name] = append(t.chains[chain.Name], func(p probe) (answer, action) {
					return (&machine{probe: p, sets: sets}).run(r.Exprs)
				})
			}
			if at := chain.Hooknum; at != nil && (*at == *nftables.ChainHookForward || *at == *nftables.ChainHookInput) {
				hooks = append(hooks, hook{t, chain.Name, *at == *nftables.ChainHookForward, chain.Policy != nil && *chain.Policy == nftables.ChainPolicyDrop})
			}
		}
	}
	return hooks, nil
}

// machine runs one rule's expressions as the kernel would.
type machine struct {
	probe
	sets      map[string][]nftables.SetElement
	registers [80]byte
	isKnown   [80]bool
}

func (m *machine) run(exprs []expr.Any) (answer, action) {
	matches := yes
	for _, e := range exprs {
		result, does := m.step(e)
		if matches = min(matches, result); matches == no || does.verdict != next {
			return matches, does
		}
	}
	return matches, action{}
}

func (m *machine) step(e expr.Any) (answer, action) {
	switch e := e.(type) {
	case *expr.Meta:
		if !e.SourceRegister {
			m.store(e.Register, m.meta(e.Key))
		}
	case *expr.Ct:
		if !e.SourceRegister {
			m.store(e.Register, m.conntrack(e.Key))
		}
	case *expr.Payload:
		if e.OperationType == expr.PayloadLoad {
			m.store(e.DestRegister, m.payload(e.Base, e.Offset, e.Len))
		}
	case *expr.Immediate:
		m.store(e.Register, e.Data)
	case *expr.Fib:
		m.store(e.Register, nil)
		if e.ResultADDRTYPE && e.FlagDADDR {
			m.store(e.Register, word(m.addressType()))
		}
	case *expr.Exthdr:
		m.store(e.DestRegister, nil)
	case *expr.Bitwise:
		value := m.load(e.SourceRegister, int(e.Len))
		if len(e.Mask) != len(value) || len(e.Xor) != len(value) {
			value = nil
		}
		for i := range value {
			value[i] = value[i]&e.Mask[i] ^ e.Xor[i]
		}
		m.store(e.DestRegister, value)
	case *expr.Cmp:
		value := m.load(e.Register, len(e.Data))
		if value == nil {
			return perhaps, action{}
		}
		order := bytes.Compare(value, e.Data)
		return known(map[expr.CmpOp]bool{
			expr.CmpOpEq: order == 0, expr.CmpOpNeq: order != 0, expr.CmpOpLt: order < 0,
			expr.CmpOpLte: order <= 0, expr.CmpOpGt: order > 0, expr.CmpOpGte: order >= 0,
		}[e.Op], false), action{}
	case *expr.Range:
		value := m.load(e.Register, len(e.FromData))
		if value == nil {
			return perhaps, action{}
		}
		return known(between(value, e.FromData, e.ToData), e.Op == expr.CmpOpNeq), action{}
	case *expr.Lookup:
		return m.lookup(e)
	case *expr.Limit:
		return known(true, e.Over), action{}
	case *expr.Match:
		return m.extension(e), action{}
	case *expr.Verdict:
		return yes, actionOf(e.Kind, e.Chain)
	case *expr.Reject:
		return yes, action{verdict: drop}
	case *expr.Target:
		if e.Name == "REJECT" {
			return yes, action{verdict: drop}
		}
	case *expr.Counter, *expr.Log, *expr.Objref:
	default:
		return perhaps, action{}
	}
	return yes, action{}
}

func actionOf(kind expr.VerdictKind, chain string) action {
	// The kernel's codes are 32 bits wide, and some are negative.
	return action{map[expr.VerdictKind]verdict{
		expr.VerdictAccept: accept, expr.VerdictDrop: drop, expr.VerdictReturn: back, expr.VerdictJump: jump, expr.VerdictGoto: goTo,
	}[expr.VerdictKind(int32(kind))], chain}
}

func between(value, from, to []byte) bool {
	return bytes.Compare(from, value) <= 0 && bytes.Compare(value, to) <= 0
}

// offset places the 16-byte and the 4-byte registers, which overlap.
func offset(register uint32) int {
	if register < unix.NFT_REG32_00 {
		return int(register) * 16
	}
	return 16 + int(register-unix.NFT_REG32_00)*4
}

// store takes nil for a value that the probe does not have.
func (m *machine) store(register uint32, value []byte) {
	start := min(offset(register), len(m.registers))
	end := min(start+max(16, len(value)), len(m.registers))
	clear(m.registers[start:end])
	copy(m.registers[start:end], value)
	for i := start; i < end; i++ {
		m.isKnown[i] = value != nil
	}
}

func (m *machine) load(register uint32, size int) []byte {
	start := offset(register)
	if start+size > len(m.registers) || slices.Contains(m.isKnown[start:start+size], false) {
		return nil
	}
	return slices.Clone(m.registers[start : start+size])
}

func (m *machine) lookup(e *expr.Lookup) (answer, action) {
	elements := m.sets[e.SetName]
	if len(elements) == 0 {
		return known(false, e.Invert), action{}
	}
	value := m.load(e.SourceRegister, len(elements[0].Key))
	if value == nil && e.IsDestRegSet && e.DestRegister == unix.NFT_REG_VERDICT {
		return perhaps, action{verdict: accept} // any of the map's verdicts may apply
	} else if value == nil {
		return perhaps, action{}
	}
	element := find(elements, value)
	switch {
	case element == nil || !e.IsDestRegSet:
		return known(element != nil, e.Invert), action{}
	case e.DestRegister != unix.NFT_REG_VERDICT:
		m.store(e.DestRegister, element.Val)
		return yes, action{}
	case element.VerdictData != nil:
		return yes, actionOf(element.VerdictData.Kind, element.VerdictData.Chain)
	}
	attributes, err := netlink.UnmarshalAttributes(element.Val)
	if err != nil || len(attributes) == 0 || len(attributes[0].Data) != 4 {
		return perhaps, action{verdict: accept}
	}
	chain := strings.TrimRight(string(attributes[len(attributes)-1].Data), "\x00")
	return yes, actionOf(expr.VerdictKind(binary.BigEndian.Uint32(attributes[0].Data)), chain)
}

// find returns the element that holds value. In a set of intervals that is the
// nearest one below, unless it ends an interval.
func find(elements []nftables.SetElement, value []byte) (found *nftables.SetElement) {
	intervals := slices.ContainsFunc(elements, func(e nftables.SetElement) bool { return e.IntervalEnd })
	for i, e := range elements {
		if !e.IntervalEnd && bytes.Equal(e.Key, value) || len(e.KeyEnd) > 0 && between(value, e.Key, e.KeyEnd) {
			return &elements[i]
		}
		if !intervals || bytes.Compare(e.Key, value) > 0 {
			continue
		}
		if found == nil || bytes.Compare(e.Key, found.Key) > 0 || bytes.Equal(e.Key, found.Key) && found.IntervalEnd {
			found = &elements[i]
		}
	}
	if found != nil && found.IntervalEnd {
		return nil
	}
	return found
}

func readSets(conn *nftables.Conn, table *nftables.Table, rule *nftables.Rule, into map[string][]nftables.SetElement) (err error) {
	for _, e := range rule.Exprs {
		if lookup, ok := e.(*expr.Lookup); ok && into[lookup.SetName] == nil {
			if into[lookup.SetName], err = conn.GetSetElements(&nftables.Set{Table: table, Name: lookup.SetName}); err != nil {
				return fmt.Errorf("set %q of table %q: %w", lookup.SetName, table.Name, err)
			}
		}
	}
	return nil
}
