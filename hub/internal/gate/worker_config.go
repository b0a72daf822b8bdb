package gate

import (
	"cmp"
	"time"
)

const (
	configVersion = 4
	// recentUsers is how long a changed user is listed in user_versions.
	recentUsers = 5 * time.Minute
)

func orNull(text string) any {
	if text == "" {
		return nil
	}
	return text
}

// list keeps an empty list from becoming null.
func list[T any](items []T) []T { return append([]T{}, items...) }

// wholeConfig describes the hosts that the worker serves, and only their users.
func (c *workerCall) wholeConfig() object {
	hosts, users, hostVersions, userVersions := []object{}, object{}, object{}, object{}
	var served []*site
	for _, host := range c.hosts.sorted() {
		if c.serves(host.Domain) {
			served, hosts, hostVersions[host.Domain] = append(served, host), append(hosts, c.describeHost(host)), host.UpdatedAt
		}
	}
	for _, user := range c.usersOf(served...) {
		if users[user.Name] = describeUser(user, c.serves); time.Since(user.UpdatedAt) < recentUsers {
			userVersions[user.Name] = user.UpdatedAt
		}
	}
	return object{
		"version": configVersion, "generated_at": time.Now().UTC(), "config_version": c.UpdatedAt,
		"host_versions": hostVersions, "user_versions": userVersions, "users": users, "hosts": hosts,
	}
}

func (c *workerCall) hostConfig(host *site) object {
	users := object{}
	for _, user := range c.usersOf(host) {
		users[user.Name] = describeUser(user, func(domain string) bool { return domain == host.Domain })
	}
	return object{
		"version": configVersion, "generated_at": time.Now().UTC(), "worker_id": c.worker.ID, "worker_name": c.worker.Name,
		"host": c.describeHost(host), "users": users,
	}
}

func (s *state) usersOf(hosts ...*site) (users []*User) {
	for _, host := range hosts {
		for _, name := range host.AuthorizedUsers {
			if user := s.admitted(name, host.Domain); user != nil {
				users = append(users, user)
			}
		}
	}
	return users
}

func (s *state) describeHost(host *site) object {
	names, public := []string{}, list(host.PublicPatterns)
	for _, user := range s.usersOf(host) {
		names = append(names, user.Name)
	}
	if host.Open {
		public = []string{everyPath}
	}
	cidrRules, tokenRules := []object{}, []object{}
	for _, rule := range host.CIDRRules {
		networks, _ := parseNetworks(rule.CIDRs) // They have been checked.
		cidrRules = append(cidrRules, object{"priority": rule.Priority, "patterns": rule.Patterns, "cidrs": networks})
	}
	for _, rule := range host.TokenRules {
		source := "both"
		if rule.Param == "" {
			source = "header"
		} else if rule.Header == "" {
			source = "param"
		}
		tokenRules = append(tokenRules, object{"priority": rule.Priority, "patterns": rule.Patterns, "tokens": []object{
			{"name": rule.Name, "header_name": orNull(rule.Header), "param_name": orNull(rule.Param), "token_source": source},
		}})
	}
	described := object{
		"domain": host.Domain, "backend": host.Backend, "authorized_users": names, "session_duration_s": host.SessionSecs,
		"exceptions_tree":              object{"public_patterns": public, "cidr_rules": cidrRules, "token_rules": tokenRules},
		"bypass_waf_for_authenticated": host.BypassWAF, "waf_bypass_revalidation_s": host.WAFSecs,
		"worker_id": nil, "worker_name": orNull(host.Worker), "config_version": host.UpdatedAt,
	}
	if worker := s.workers.get(host.Worker); worker != nil {
		described["worker_id"] = worker.ID
	}
	return described
}

func describeUser(user *User, serves func(domain string) bool) object {
	passkeys := []object{}
	for _, key := range user.Passkeys {
		if serves(key.Domain) {
			passkeys = append(passkeys, object{
				"credential_id": key.ID, "public_key": key.PublicKey, "name": key.Name, "created_at": key.CreatedAt,
				"backup_eligible": key.BackupEligible, "backup_state": key.BackupState,
			})
		}
	}
	return object{"email": user.Email, "display_name": cmp.Or(user.DisplayName, user.Name), "created_at": user.CreatedAt, "passkeys": passkeys}
}
