package main

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"smartvpn/hub"
)

func (a *app) gateListCommand(kind string, rows func(hub.GatePolicy) [][]string, data func(hub.GatePolicy) any) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the " + kind + "s", Example: "  hub gate " + kind + " list", Args: arguments()}
	return managing(a, cmd, existingHub, noArgument(hub.Manager.GatePolicy), func(policy hub.GatePolicy, _ string) error {
		return a.report(map[string]any{kind + "s": data(policy)}, func() { writeTable(a.stdout, rows(policy), terminalColumns(a.stdout.Writer)) })
	})
}

func cell(items ...string) string { return cmp.Or(strings.Join(items, ", "), "-") }

func hostRows(policy hub.GatePolicy) [][]string {
	rows := [][]string{{"DOMAIN", "BACKEND", "USERS", "EXCEPTIONS", "WORKER"}}
	for _, host := range policy.Hosts {
		users := cell(host.AuthorizedUsers...)
		if host.Open {
			users = "everyone"
		}
		exceptions := len(host.PublicPatterns) + len(host.CIDRRules) + len(host.TokenRules)
		rows = append(rows, []string{host.Domain, cell(host.Backend), users, strconv.Itoa(exceptions), cell(host.Worker)})
	}
	return rows
}

func gateUserRows(policy hub.GatePolicy) [][]string {
	rows := [][]string{{"NAME", "STATE", "PUBLIC KEYS", "PASSKEYS"}}
	for _, user := range policy.Users {
		state, passkeys := "enabled", []string{}
		if user.Disabled {
			state = "disabled"
		}
		for _, key := range user.Passkeys {
			passkeys = append(passkeys, key.Name+" ("+key.Domain+")")
		}
		rows = append(rows, []string{user.Name, state, strconv.Itoa(len(user.PublicKeys)), cell(passkeys...)})
	}
	return rows
}

func tokenRows(policy hub.GatePolicy) [][]string {
	rows := [][]string{{"DOMAIN", "NAME", "HEADER", "PARAMETER", "PATHS"}}
	for _, host := range policy.Hosts {
		for _, rule := range host.TokenRules {
			rows = append(rows, []string{host.Domain, rule.Name, cell(rule.Header), cell(rule.Param), cell(rule.Patterns...)})
		}
	}
	return rows
}

func tokensByHost(policy hub.GatePolicy) any {
	tokens := map[string][]hub.GateTokenRule{}
	for _, host := range policy.Hosts {
		if host.TokenRules != nil {
			tokens[host.Domain] = host.TokenRules
		}
	}
	return tokens
}

func workerRows(policy hub.GatePolicy) [][]string {
	rows := [][]string{{"NAME", "HOSTS", "CREATED"}}
	for _, worker := range policy.Workers {
		rows = append(rows, []string{worker.Name, cell(worker.Domains...), localTime(worker.CreatedAt)})
	}
	return rows
}
