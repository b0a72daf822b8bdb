// Package acl decides where a client may connect from and what it may reach.
// Call [Compile] with the client's four lists, then ask the [Policy].
//
// Deny wins, however specific the allow. An empty allow list allows all.
package acl

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
)

// MaxRules is the most rules that one client's lists may hold together.
const MaxRules = 10_000

// Lists are a client's rules as text.
type Lists struct {
	// AllowedTo and NotAllowedTo hold what [ParseRule] reads.
	AllowedTo    []string `json:"allowedTo,omitempty"`
	NotAllowedTo []string `json:"notAllowedTo,omitempty"`
	// AllowedFrom and NotAllowedFrom hold what [ParsePlace] reads.
	AllowedFrom    []string `json:"allowedFrom,omitempty"`
	NotAllowedFrom []string `json:"notAllowedFrom,omitempty"`
}

// Policy is compiled Lists. It never changes, and its methods do not allocate.
type Policy struct {
	// A nil set is an empty list.
	allowTo, denyTo, allowFrom, denyFrom *ruleSet
}

// Compile checks and compiles the lists. An error names the list and the rule.
func Compile(lists Lists) (*Policy, error) {
	count := len(lists.AllowedTo) + len(lists.NotAllowedTo) + len(lists.AllowedFrom) + len(lists.NotAllowedFrom)
	if count > MaxRules {
		return nil, fmt.Errorf("%d rules are more than the limit of 10,000 a client", count)
	}
	place := func(text string) (Rule, error) {
		prefix, err := ParsePlace(text)
		return Rule{prefix: prefix}, err
	}
	var p Policy
	for _, list := range []struct {
		name  string
		texts []string
		parse func(string) (Rule, error)
		set   **ruleSet
	}{
		{"allowedTo", lists.AllowedTo, ParseRule, &p.allowTo},
		{"notAllowedTo", lists.NotAllowedTo, ParseRule, &p.denyTo},
		{"allowedFrom", lists.AllowedFrom, place, &p.allowFrom},
		{"notAllowedFrom", lists.NotAllowedFrom, place, &p.denyFrom},
	} {
		rules, err := parseList(list.texts, list.parse, list.set == &p.allowTo)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", list.name, err)
		}
		*list.set = newRuleSet(rules)
	}
	return &p, nil
}

func parseList(texts []string, parse func(string) (Rule, error), takesNone bool) ([]Rule, error) {
	rules := make([]Rule, len(texts))
	for i, text := range texts {
		var err error
		if rules[i], err = parse(text); err != nil {
			return nil, err
		}
	}
	switch {
	case !slices.Contains(rules, Rule{}):
	case !takesNone:
		return nil, errors.New(`"none" belongs in allowedTo; to deny nothing, leave the list empty`)
	case slices.ContainsFunc(rules, func(r Rule) bool { return r != Rule{} }):
		return nil, errors.New(`"none" allows nothing, so it cannot stand beside other rules`)
	}
	return rules, nil
}

// Target is where a packet goes.
type Target struct {
	Addr netip.Addr
	// Twin is the other VPN address of the client or hub that has Addr, if any.
	// A rule that covers one covers both.
	Twin netip.Addr
	// Tags are those of the client that has Addr, in lower case.
	Tags []string
	// Proto is the IP protocol number. Port counts for TCP and UDP only.
	Proto uint8
	Port  uint16
}

// Outcome is the kind of a verdict. The zero value refuses.
type Outcome uint8

// The outcomes.
const (
	// NotListed means that the allow list has rules and none of them matches.
	NotListed Outcome = iota
	// Denied means that a deny rule matches.
	Denied
	// Allowed means that an allow rule matches, or that the allow list is empty.
	Allowed
)

// Verdict is an outcome with its cause.
type Verdict struct {
	Outcome Outcome
	// Rule is the rule that decided, or "" when none did.
	Rule string
}

// To judges an inner destination.
func (p *Policy) To(target *Target) Verdict { return judge(p.allowTo, p.denyTo, target) }

// From judges the outer address that the client connects from.
func (p *Policy) From(addr netip.Addr) Verdict {
	if !addr.IsValid() && (p.allowFrom != nil || p.denyFrom != nil) {
		return Verdict{Outcome: NotListed}
	}
	return judge(p.allowFrom, p.denyFrom, &Target{Addr: addr.Unmap()})
}

func judge(allow, deny *ruleSet, target *Target) Verdict {
	if deny != nil {
		if rule := deny.match(target); rule != "" {
			return Verdict{Denied, rule}
		}
	}
	if allow == nil {
		return Verdict{Outcome: Allowed}
	}
	if rule := allow.match(target); rule != "" {
		return Verdict{Allowed, rule}
	}
	return Verdict{Outcome: NotListed}
}
