package router

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"smartvpn/acl"
	"smartvpn/internal/packet"
)

// Decision says whether a client could open a flow, and why.
type Decision struct {
	Allowed bool
	// Reason is "allowed", a drop reason, or why the client is refused a session.
	Reason string
	// Rule is the rule that decided, if one did.
	Rule string
	// Explanation says the same in a sentence.
	Explanation string
}

// Check asks the packet loop's own questions about a flow, and records nothing.
// The target is an address or a client's name, then optionally ":PORT" and
// "/tcp" or "/udp"; without a port it is a ping. An invalid from skips the
// connect-from rule. draft, if not nil, is judged in place of the client's rules.
// An error means that the client or the target is unknown, or the draft wrong.
func (r *Router) Check(id, target string, from netip.Addr, draft *acl.Lists) (Decision, error) {
	c := r.lookUp(id)
	if c == nil {
		return Decision{}, errors.New("no such client")
	}
	t, err := r.parseTarget(target, c.state.Load().owner)
	if err != nil {
		return Decision{}, fmt.Errorf("target %q: %w", target, err)
	}
	source, now := c.party(), time.Now()
	if reason := source.judged.refuses(now); reason != "" {
		return Decision{Reason: string(reason), Explanation: reason.Error()}, nil
	}
	if draft != nil {
		policy, err := acl.Compile(*draft)
		if err != nil {
			return Decision{}, err
		}
		source.judged = &state{policy: policy, owner: source.judged.owner, allowsAll: len(draft.AllowedTo) == 0}
	}
	if from.IsValid() {
		switch verdict := source.judged.policy.From(from); verdict.Outcome {
		case acl.Denied:
			return refused(dropWrongPlace, verdict.Rule, "connecting from %s is denied by notAllowedFrom %s", from, verdict.Rule), nil
		case acl.NotListed:
			return refused(dropWrongPlace, "", "no allowedFrom rule covers %s", from), nil
		}
	}
	to, why := r.route(source, &t, now)
	// A member learns nothing of the clients that their own may not reach.
	hidden := source.judged.owner != "" && r.inVPN(t.dst) && !r.addrs.has(t.dst) && (to.isGateway() || to.judged.owner != source.judged.owner)
	if hidden && (why != pass || r.mayOpen(source, to, &t).Outcome != acl.Allowed) {
		return refused(dropNotAllowed, "", "no client that this one may reach that way has the address %s", t.dst), nil
	}
	switch why {
	case dropReserved:
		return refused(why, "", "nobody reaches loopback, link-local, metadata or multicast addresses through the hub"), nil
	case dropManagement:
		return refused(why, "", "nobody reaches the management listener through the hub"), nil
	case dropOffline:
		return refused(why, "", "the client at %s is %s", t.dst, string(to.judged.refuses(now))), nil
	case dropNoRoute:
		return refused(why, "", "no other client has the address %s", t.dst), nil
	}
	return explain(r.mayOpen(source, to, &t), source.judged, &t), nil
}

func explain(verdict acl.Verdict, source *state, t *tuple) Decision {
	allowed := Decision{Allowed: true, Reason: "allowed", Rule: verdict.Rule}
	switch {
	case verdict.Outcome == acl.Denied:
		return refused(dropDenied, verdict.Rule, "denied by notAllowedTo %s", verdict.Rule)
	case verdict.Outcome == acl.NotListed && source.allowsAll:
		return refused(dropNotAllowed, "", "another member's client is reached only where an allowedTo rule says so")
	case verdict.Outcome == acl.NotListed && t.dstPort == 0:
		return refused(dropNotAllowed, "", "no allowedTo rule covers a ping to %s; add :PORT to check a service", t.dst)
	case verdict.Outcome == acl.NotListed:
		return refused(dropNotAllowed, "", "no allowedTo rule covers %s", netip.AddrPortFrom(t.dst, t.dstPort))
	case verdict.Rule != "":
		allowed.Explanation = "allowed by allowedTo " + verdict.Rule
	case source.allowsAll:
		allowed.Explanation = "allowed: allowedTo is empty, and no notAllowedTo rule matches"
	default:
		allowed.Explanation = "allowed: DNS on the hub's address passes the allow list"
	}
	return allowed
}

func refused(why drop, rule, format string, args ...any) Decision {
	return Decision{Reason: dropNames[why], Rule: rule, Explanation: fmt.Sprintf(format, args...)}
}

func (r *Router) parseTarget(text, owner string) (t tuple, err error) {
	host, proto, _ := strings.Cut(strings.TrimSpace(text), "/")
	proto = strings.ToLower(proto)
	if t.dst = r.resolve(host, owner); !t.dst.IsValid() {
		colon := strings.LastIndexByte(host, ':')
		if t.dst = r.resolve(host[:max(colon, 0)], owner); !t.dst.IsValid() {
			return t, errors.New("not an address or a client's name; try 10.0.5.7, 10.0.5.7:443 or [fd00::7]:53/udp")
		}
		port, err := strconv.ParseUint(host[colon+1:], 10, 16)
		if err != nil || port == 0 {
			return t, errors.New("a port is a number from 1 to 65535")
		}
		t.dstPort = uint16(port)
	}
	switch {
	case t.dstPort == 0 && (proto == "" || proto == "icmp"):
		t.proto = packet.ICMP
	case t.dstPort != 0 && (proto == "" || proto == "tcp"):
		t.proto = packet.TCP
	case t.dstPort != 0 && proto == "udp":
		t.proto = packet.UDP
	default:
		return t, errors.New("give one address, alone for a ping or as ADDRESS:PORT/tcp or ADDRESS:PORT/udp")
	}
	return t, nil
}

// resolve returns the address that host spells, or that of the client so named.
// For a member's client, only that member's have names.
func (r *Router) resolve(host, owner string) netip.Addr {
	if addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(host, "["), "]")); err == nil {
		return addr.Unmap().WithZone("")
	}
	var found netip.Addr
	for _, c := range r.clients() {
		switch s := c.state.Load(); {
		case !strings.EqualFold(s.name, host):
		case s.owner == owner:
			return s.addrs.v4
		case owner == "":
			found = s.addrs.v4
		}
	}
	return found
}
