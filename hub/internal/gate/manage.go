package gate

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"smartvpn/internal/fault"
	"smartvpn/registry"
)

const (
	maxHosts, maxUsers, maxWorkers = 1000, 10_000, 1000
	maxKeysPerUser                 = 20
	maxSetupSecs                   = 30 * 86400
)

// Policy returns a copy of the policy.
func (g *Gate) Policy() (policy Policy) {
	s := g.state.Load()
	_ = json.Unmarshal(encode(map[string]any{"hosts": s.hosts.sorted(), "users": s.users.sorted(), "workers": s.workers.sorted()}), &policy)
	return policy
}

// Change alters the policy.
func (g *Gate) Change(ctx context.Context, change Change) error {
	return g.write(ctx, func(e *edit) error {
		return cmp.Or(
			each(change.Users, e.setUser),
			each(change.Hosts, func(host HostChange) error { return g.setHost(e, host) }),
			each(change.RemoveUsers, e.removeUser), each(change.RemoveHosts, e.removeHost), each(change.RemoveWorkers, e.removeWorker))
	})
}

func each[T any](items []T, apply func(T) error) error {
	for _, item := range items {
		if err := apply(item); err != nil {
			return err
		}
	}
	return nil
}

func take[T any](target, given *T) {
	if given != nil {
		// The copy is deep, so that the caller keeps no way into the policy.
		*target = *new(T)
		_ = json.Unmarshal(encode(given), target)
	}
}

func missing(kind, name string) error {
	return fault.New(registry.ErrNotFound, "the gate has no %s %.140q; see `hub gate %[1]s list`", kind, name)
}

// audit records what differs between two versions of a record, and reports whether anything does.
func (e *edit) audit(action, name string, before, after any) bool {
	var old, next map[string]json.RawMessage
	_, _ = json.Unmarshal(encode(before), &old), json.Unmarshal(encode(after), &next)
	fields := slices.Concat(slices.Collect(maps.Keys(old)), slices.Collect(maps.Keys(next)))
	fields = slices.DeleteFunc(fields, func(field string) bool { return string(old[field]) == string(next[field]) })
	if len(fields) == 0 {
		return false
	}
	if slices.Sort(fields); old != nil && next != nil {
		name += ": " + strings.Join(slices.Compact(fields), ", ")
	}
	e.Audit("gate."+action, "", name)
	e.touch()
	return true
}

func (e *edit) setUser(change UserChange) error {
	before, user := e.users.get(change.Name), User{Name: change.Name, CreatedAt: e.now}
	switch {
	case before != nil:
		user = *before
	case change.MustExist || change.SignOut || change.RemovePasskeys != nil || change.Disabled != nil && *change.Disabled:
		// A mistyped revocation must not pass for done.
		return missing("user", change.Name)
	case len(e.users.rows) >= maxUsers:
		return fault.New(registry.ErrConflict, "the gate holds at most 10,000 users; remove one first")
	default:
		user.ID = e.nextID()
	}
	if err := cmp.Or(checkName("user", user.Name), user.apply(change)); err != nil {
		return fmt.Errorf("user %.140s: %w", change.Name, err)
	}
	if change.SignOut {
		for _, grants := range []*table[grant]{&e.sessions, &e.setups} {
			grants.removeIf(e, func(g *grant) bool { return g.User == user.Name })
		}
		e.Audit("gate.user.signout", "", user.Name)
	}
	if e.audit("user.set", user.Name, before, user) || change.SignOut {
		user.UpdatedAt = e.now
		e.users.put(e, user.Name, &user)
	}
	return nil
}

func (u *User) apply(change UserChange) (err error) {
	take(&u.Email, change.Email)
	take(&u.DisplayName, change.DisplayName)
	take(&u.Disabled, change.Disabled)
	if err := cmp.Or(checkLabel(u.Email), checkLabel(u.DisplayName)); err != nil {
		return err
	}
	if take(&u.PublicKeys, change.PublicKeys); len(u.PublicKeys) > maxKeysPerUser {
		return invalid("a user has at most %d public keys", maxKeysPerUser)
	}
	for i := 0; change.PublicKeys != nil && i < len(u.PublicKeys); i++ {
		if u.PublicKeys[i], err = normalKey(u.PublicKeys[i]); err != nil {
			return err
		}
	}
	for _, name := range change.RemovePasskeys {
		kept := slices.DeleteFunc(slices.Clone(u.Passkeys), func(key Passkey) bool { return key.ID == name || key.Name == name })
		if len(kept) == len(u.Passkeys) {
			return fault.New(registry.ErrNotFound, "there is no passkey %.140q", name)
		}
		u.Passkeys = kept
	}
	return nil
}

func checkLabel(text string) error {
	if len(text) > 254 || strings.ContainsFunc(text, unicode.IsControl) {
		return invalid("%.40q is not one line of up to 254 bytes", text)
	}
	return nil
}

func (g *Gate) setHost(e *edit, change HostChange) error {
	domain := strings.ToLower(strings.TrimSuffix(change.Domain, "."))
	before, host := e.hosts.get(domain), site{Host: Host{Domain: domain, SessionSecs: defaultSessionSecs, WAFSecs: defaultWAFSecs}}
	if before != nil {
		host = *before
	} else if change.RemoveTokens != nil {
		return missing("host", domain)
	} else if len(e.hosts.rows) >= maxHosts {
		return fault.New(registry.ErrConflict, "the gate holds at most 1,000 hosts; remove one first")
	}
	err := cmp.Or(e.applyToHost(&host, change), host.compile())
	if err == nil {
		err = g.Reserved(domain, host.backendAddress())
	}
	if err != nil {
		return fmt.Errorf("host %.260s: %w", domain, err)
	}
	if change.Certificate != nil {
		// Marks a certificate that replaces another as a change.
		host.UpdatedAt = e.now
	}
	e.saveHost("host.set", before, host)
	return nil
}

func (e *edit) saveHost(action string, before *site, host site) {
	if e.audit(action, host.Domain, before, host) {
		host.UpdatedAt = e.now
		e.hosts.put(e, host.Domain, &host)
	}
}

func (s *site) backendAddress() string {
	if s.backend == nil {
		return ""
	}
	return net.JoinHostPort(s.backend.Hostname(), cmp.Or(s.backend.Port(), map[string]string{"http": "80", "https": "443"}[s.backend.Scheme]))
}

func (e *edit) applyToHost(host *site, change HostChange) error {
	take(&host.Backend, change.Backend)
	take(&host.Open, change.Open)
	take(&host.SessionSecs, change.SessionSecs)
	take(&host.BindSignature, change.BindSignature)
	take(&host.PublicPatterns, change.PublicPatterns)
	take(&host.CIDRRules, change.CIDRRules)
	take(&host.TokenRules, change.TokenRules)
	take(&host.BypassWAF, change.BypassWAF)
	take(&host.WAFSecs, change.WAFSecs)
	if change.AuthorizedUsers != nil {
		host.AuthorizedUsers = nil
		for _, name := range *change.AuthorizedUsers {
			user := e.users.get(name)
			if user == nil {
				return invalid("there is no user %.140q; add one with `hub gate user set`", name)
			}
			host.AuthorizedUsers = append(host.AuthorizedUsers, user.Name)
		}
		host.AuthorizedUsers = slices.Compact(slices.Sorted(slices.Values(host.AuthorizedUsers)))
	}
	for _, name := range change.RemoveTokens {
		kept := slices.DeleteFunc(slices.Clone(host.TokenRules), func(rule TokenRule) bool { return strings.EqualFold(rule.Name, name) })
		if len(kept) == len(host.TokenRules) {
			return missing("token", name)
		}
		host.TokenRules = kept
	}
	if take(&host.PendingWorker, change.PendingWorker); change.PendingWorker != nil && host.PendingWorker != "" {
		worker := e.workers.get(host.PendingWorker)
		if worker == nil || !slices.Contains(worker.Domains, host.Domain) {
			return invalid("no worker %.140q has a key for it; make one with `hub gate worker create`", host.PendingWorker)
		}
		host.PendingWorker = worker.Name
	}
	switch {
	case change.Certificate == nil:
	case *change.Certificate == "":
		host.certificate, host.HasCertificate = nil, false
		e.SetSecret(certificatePrefix+host.Domain, nil)
	default:
		host.HasCertificate = true
		e.SetSecret(certificatePrefix+host.Domain, []byte(*change.Certificate))
		return host.takeCertificate([]byte(*change.Certificate))
	}
	return nil
}

// editHosts changes each host in ways that cannot make it invalid.
func (e *edit) editHosts(change func(*site)) {
	for _, before := range e.hosts.sorted() {
		host := *before
		change(&host)
		_ = host.compile()
		e.saveHost("host.set", before, host)
	}
}

func without(names []string, name string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(other string) bool { return other == name })
}

func (e *edit) removeUser(name string) error {
	user := e.users.get(name)
	if user == nil {
		return missing("user", name)
	}
	e.users.put(e, name, nil)
	e.audit("user.remove", user.Name, user, nil)
	e.editHosts(func(host *site) { host.AuthorizedUsers = without(host.AuthorizedUsers, user.Name) })
	return nil
}

func (e *edit) removeHost(name string) error {
	host := e.hosts.get(domainOf(name))
	if host == nil {
		return missing("host", name)
	}
	e.hosts.put(e, host.Domain, nil)
	e.SetSecret(certificatePrefix+host.Domain, nil)
	e.audit("host.remove", host.Domain, host, nil)
	for _, worker := range e.workers.sorted() {
		e.withdraw(worker, host.Domain)
	}
	return nil
}

// withdraw takes a host out of a worker's key. The worker may be nil.
func (e *edit) withdraw(worker *Worker, domain string) {
	if worker != nil && slices.Contains(worker.Domains, domain) {
		narrowed := *worker
		narrowed.Domains = without(worker.Domains, domain)
		e.workers.put(e, worker.Name, &narrowed)
	}
}

func (e *edit) removeWorker(name string) error {
	worker := e.workers.get(name)
	if worker == nil {
		return missing("worker", name)
	}
	e.workers.put(e, name, nil)
	e.audit("worker.remove", worker.Name, worker, nil)
	e.editHosts(func(host *site) {
		for _, bound := range []*string{&host.Worker, &host.PendingWorker} {
			if *bound == worker.Name {
				*bound = ""
			}
		}
	})
	return nil
}

// CreateToken adds a token rule to a host.
func (g *Gate) CreateToken(ctx context.Context, request TokenRequest) (Secret, error) {
	secret := "gt_" + strings.ToLower(rand.Text())
	return Secret{Secret: secret}, g.write(ctx, func(e *edit) error {
		host := e.hosts.get(domainOf(request.Domain))
		if host == nil {
			return missing("host", request.Domain)
		}
		rules := append(slices.Clone(host.TokenRules), TokenRule{request.Name, request.Priority, request.Patterns, request.Header, request.Param, digest(secret)})
		return g.setHost(e, HostChange{Domain: host.Domain, TokenRules: &rules})
	})
}

// CreateWorker makes a worker and its key.
func (g *Gate) CreateWorker(ctx context.Context, request WorkerRequest) (Secret, error) {
	key := "gw_" + strings.ToLower(rand.Text())
	return Secret{Secret: key}, g.write(ctx, func(e *edit) error {
		switch {
		case e.workers.get(request.Name) != nil:
			return fault.New(registry.ErrConflict, "there is already a worker %q; remove it, or choose another name", request.Name)
		case len(e.workers.rows) >= maxWorkers:
			return fault.New(registry.ErrConflict, "the gate holds at most 1,000 workers; remove one first")
		case len(request.Domains) == 0:
			return invalid("a worker needs the hosts that it may serve")
		}
		worker := Worker{ID: e.nextID(), Name: request.Name, KeySHA256: digest(key), CreatedAt: e.now}
		for _, domain := range request.Domains {
			if e.hosts.get(domainOf(domain)) == nil {
				return missing("host", domain)
			}
			worker.Domains = append(without(worker.Domains, domainOf(domain)), domainOf(domain))
		}
		e.workers.put(e, worker.Name, &worker)
		e.audit("worker.create", worker.Name+" for "+strings.Join(worker.Domains, ", "), nil, worker)
		return checkName("worker", worker.Name)
	})
}

// CreateSetupToken replaces the user's unused one for that host, if any.
func (g *Gate) CreateSetupToken(ctx context.Context, request SetupRequest) (setup Secret, err error) {
	ttl := cmp.Or(request.TTLSecs, 86400)
	if ttl < 1 || ttl > maxSetupSecs {
		return setup, invalid("a setup token lasts from 1 second to 30 days")
	}
	setup.Secret = rand.Text()
	err = g.write(ctx, func(e *edit) error {
		host, user := e.hosts.get(domainOf(request.Domain)), e.users.get(request.User)
		switch {
		case host == nil:
			return missing("host", request.Domain)
		case user == nil:
			return missing("user", request.User)
		case e.admitted(user.Name, host.Domain) == nil:
			return fault.New(registry.ErrConflict, "%s is disabled, or not among the users of %s; see `hub gate host set --user`", user.Name, host.Domain)
		}
		port := g.Port()
		if host.Worker != "" || host.backend == nil {
			port = ""
		}
		// A fragment reaches no server's log.
		setup.URL = "https://" + host.Domain + port + visitorPrefix + "setup#" + url.Values{"user": {user.Name}, "token": {setup.Secret}}.Encode()
		setup.ExpiresAt = e.now.Add(time.Duration(ttl) * time.Second)
		e.setups.removeIf(e, func(old *grant) bool { return old.User == user.Name && old.Domain == host.Domain })
		e.setups.put(e, setupDigest(setup.Secret), &grant{User: user.Name, Domain: host.Domain, Device: cmp.Or(request.Device, "passkey"), ExpiresAt: setup.ExpiresAt})
		e.Audit("gate.setup.create", "", user.Name+" for "+host.Domain)
		return checkLabel(request.Device)
	})
	return setup, err
}

// setupDigest forgives the ways in which people copy a token.
func setupDigest(token string) string {
	return digest(strings.ToUpper(strings.NewReplacer("-", "", " ", "").Replace(token)))
}
