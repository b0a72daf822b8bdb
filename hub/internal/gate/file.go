package gate

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"

	"smartvpn/internal/textfile"
)

// file is the policy as YAML, which an edge worker can also run from.
type file struct {
	Version int                 `json:"version"`
	Users   map[string]fileUser `json:"users"`
	Hosts   []fileHost          `json:"hosts"`
}

type fileUser struct {
	Key      string   `json:"pubkey,omitempty"`
	MoreKeys []string `json:"pubkeys,omitempty"`
}

type fileHost struct {
	Domain          string     `json:"domain"`
	Backend         *string    `json:"backend,omitempty"`
	Protected       *bool      `json:"protected,omitempty"`
	BindSignature   bool       `json:"bind_signature,omitempty"`
	AuthorizedUsers []string   `json:"authorized_users,omitempty"`
	AllowedIPs      []string   `json:"allowed_ips,omitempty"`
	AllowedPaths    []filePath `json:"allowed_paths,omitempty"`
}

type filePath struct {
	Pattern string   `json:"pattern"`
	Auth    fileAuth `json:"auth"`
}

type fileAuth struct {
	Type   string   `json:"type"`
	Name   string   `json:"name,omitempty"`
	Value  string   `json:"value,omitempty"`
	SHA256 string   `json:"sha256,omitempty"`
	CIDRs  []string `json:"cidrs,omitempty"`
	// Token and Priority are those of the rule that the entry is part of.
	Token    string `json:"token,omitempty"`
	Priority int    `json:"priority,omitempty"`
}

// ParseFile returns the change that puts a policy file's users and hosts into force.
// A user whose key is broken gets no key, and a warning.
func ParseFile(text []byte) (change Change, warnings []string, err error) {
	var f file
	if err := textfile.Unmarshal(text, &f); err != nil {
		return change, nil, invalid("%v", err)
	} else if f.Version != 1 {
		return change, nil, invalid("version: this hub reads only `version: 1`")
	}
	seen := map[string]bool{}
	repeats := func(key string) bool {
		defer func() { seen[strings.ToLower(key)] = true }()
		return seen[strings.ToLower(key)]
	}
	for _, name := range slices.Sorted(maps.Keys(f.Users)) {
		if repeats("user " + name) {
			return change, nil, invalid("the user %.140q is listed twice", name)
		}
		keys := []string{}
		for _, text := range without(append([]string{f.Users[name].Key}, f.Users[name].MoreKeys...), "") {
			if key, err := normalKey(text); err != nil {
				warnings = append(warnings, fmt.Sprintf("user %.140s: %v; it is left out, and signs nobody in", name, err))
			} else {
				keys = append(keys, key)
			}
		}
		change.Users = append(change.Users, UserChange{Name: name, PublicKeys: &keys})
	}
	for _, listed := range f.Hosts {
		host, err := listed.change()
		if err == nil && repeats("host "+domainOf(listed.Domain)) {
			err = invalid("it is listed twice")
		}
		if err != nil {
			return change, nil, fmt.Errorf("host %.260s: %w", listed.Domain, err)
		}
		change.Hosts = append(change.Hosts, host)
	}
	return change, warnings, nil
}

func (h fileHost) change() (HostChange, error) {
	public, cidrRules, tokenRules := []string{}, []CIDRRule{}, []TokenRule{}
	if len(h.AllowedIPs) > 0 {
		cidrRules = append(cidrRules, CIDRRule{Patterns: []string{everyPath}, CIDRs: h.AllowedIPs})
	}
	for i, entry := range h.AllowedPaths {
		auth, kind := entry.Auth, strings.ToLower(entry.Auth.Type)
		isToken := kind == "header" || kind == "query_param"
		switch {
		// An open path with a secret beside it was most likely meant to be closed.
		case kind == "open" && auth.Value+auth.SHA256 == "" && auth.CIDRs == nil:
			public = append(public, entry.Pattern)
		case kind == "cidr" && auth.Value+auth.SHA256 == "":
			cidrRules = append(cidrRules, CIDRRule{auth.Priority, []string{entry.Pattern}, auth.CIDRs})
		case isToken && auth.Name != "" && (auth.Value == "") != (auth.SHA256 == "") && auth.CIDRs == nil:
			rule := TokenRule{Name: cmp.Or(auth.Token, fmt.Sprint("path-", i+1)), Priority: auth.Priority, SHA256: cmp.Or(strings.ToLower(auth.SHA256), digest(auth.Value))}
			at := slices.IndexFunc(tokenRules, func(other TokenRule) bool { return other.Name == rule.Name && other.SHA256 == rule.SHA256 })
			if at < 0 {
				at, tokenRules = len(tokenRules), append(tokenRules, rule)
			}
			tokenRules[at].extend(entry.Pattern, kind, auth.Name)
		default:
			return HostChange{}, invalid("allowed_paths %.80q: auth needs `type: open` alone, `type: cidr` with cidrs, or `type: header` or `query_param` with a name and either a value or its sha256", entry.Pattern)
		}
	}
	return HostChange{
		Domain: h.Domain, Backend: h.Backend, Open: new(h.Protected != nil && !*h.Protected), BindSignature: &h.BindSignature,
		AuthorizedUsers: new(list(h.AuthorizedUsers)), PublicPatterns: &public, CIDRRules: &cidrRules, TokenRules: &tokenRules,
	}, nil
}

func (rule *TokenRule) extend(pattern, kind, name string) {
	if !slices.Contains(rule.Patterns, pattern) {
		rule.Patterns = append(rule.Patterns, pattern)
	}
	if kind == "header" {
		rule.Header = name
	} else {
		rule.Param = name
	}
}

// File returns the policy as YAML. It has public keys, and tokens only as hashes.
func (p Policy) File() ([]byte, error) {
	f := file{Version: 1, Users: map[string]fileUser{}, Hosts: []fileHost{}}
	for _, user := range p.Users {
		// A file cannot say that a user is disabled.
		if f.Users[user.Name] = (fileUser{}); len(user.PublicKeys) > 0 && !user.Disabled {
			f.Users[user.Name] = fileUser{user.PublicKeys[0], user.PublicKeys[1:]}
		}
	}
	for _, host := range p.Hosts {
		listed := fileHost{Domain: host.Domain, Protected: new(!host.Open), BindSignature: host.BindSignature, AuthorizedUsers: host.AuthorizedUsers}
		if host.Backend != "" {
			listed.Backend = &host.Backend
		}
		add := func(patterns []string, auth fileAuth) {
			for _, pattern := range patterns {
				listed.AllowedPaths = append(listed.AllowedPaths, filePath{pattern, auth})
			}
		}
		add(host.PublicPatterns, fileAuth{Type: "open"})
		for _, rule := range host.CIDRRules {
			if slices.Equal(rule.Patterns, []string{everyPath}) && rule.Priority == 0 {
				listed.AllowedIPs = append(listed.AllowedIPs, rule.CIDRs...)
			} else {
				add(rule.Patterns, fileAuth{Type: "cidr", CIDRs: rule.CIDRs, Priority: rule.Priority})
			}
		}
		for _, rule := range host.TokenRules {
			for _, way := range [][2]string{{"header", rule.Header}, {"query_param", rule.Param}} {
				if way[1] != "" {
					add(rule.Patterns, fileAuth{Type: way[0], Name: way[1], SHA256: rule.SHA256, Token: rule.Name, Priority: rule.Priority})
				}
			}
		}
		f.Hosts = append(f.Hosts, listed)
	}
	return yaml.MarshalWithOptions(f, yaml.IndentSequence(true))
}
