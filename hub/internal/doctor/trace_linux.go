package doctor

import "net/netip"

// probe is an imagined packet, walked through the firewall's rules.
type probe struct {
	is6     bool
	in, out device
	// source is zero for a sender who could be anywhere.
	source, destination netip.Addr
	protocol            byte
	// A reply belongs to an established flow and comes from port; any other probe opens one to port.
	port  uint16
	reply bool
}

func (p probe) ports() (source, destination uint16) {
	const ephemeral = 49731
	if p.reply {
		return p.port, ephemeral
	}
	return ephemeral, p.port
}

func (p probe) isLocal() bool { return p.out == device{} }

// answer is ordered so that min joins the conditions of a rule.
type answer int

const (
	no answer = iota
	perhaps
	yes
)

func known(matches, inverted bool) answer {
	if matches != inverted {
		return yes
	}
	return no
}

type verdict int

const (
	next verdict = iota
	accept
	drop
	back
	jump
	goTo
)

type action struct {
	verdict verdict
	chain   string
}

// rule says whether it matches a probe, and what it then does.
type rule func(probe) (answer, action)

// table is one of nftables or of iptables-legacy.
type table struct {
	// family is "ip", "ip6" or "inet".
	family, name string
	legacy       bool
	chains       map[string][]rule
}

// hook is a chain that the kernel calls. Every hook has to accept a packet.
type hook struct {
	*table
	chain          string
	forward, drops bool
}

// passes answers perhaps if only a rule that cannot be judged could let p
// through. A drop that cannot be judged is taken to be meant for others, as a
// ban list is.
func (h hook) passes(p probe) answer {
	if h.forward == p.isLocal() || h.family != "inet" && (h.family == "ip6") != p.is6 {
		return yes
	}
	t := trace{table: h.table, probe: p, ends: map[string]verdict{}}
	switch end := t.walk(h.chain); {
	case end == accept, end == back && !h.drops:
		return yes
	case t.doubt:
		return perhaps
	}
	return no
}

type trace struct {
	*table
	probe probe
	// ends keeps a chain from being walked twice, however many rules lead to it.
	ends  map[string]verdict
	doubt bool
}

// walk returns accept, drop or back.
func (t *trace) walk(chain string) (end verdict) {
	if end, seen := t.ends[chain]; seen {
		return end
	}
	t.ends[chain] = back
	defer func() { t.ends[chain] = end }()
	for _, rule := range t.chains[chain] {
		matches, does := rule(t.probe)
		if matches == no {
			continue
		}
		result := does.verdict
		if result == jump || result == goTo {
			if result = t.walk(does.chain); result == back && does.verdict == jump {
				result = next
			}
		}
		if matches == yes && result != next {
			return result
		}
		t.doubt = t.doubt || result == accept || result == back
	}
	return back
}
