package doctor

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// opening is traffic to let through. Its zero fields match anything.
type opening struct {
	in, out, protocol string
	port              int
}

// spell writes an opening in a tool's words, given a format for each field.
func (o opening) spell(in, out, port string) (text string) {
	if o.in != "" {
		text += fmt.Sprintf(in, o.in)
	}
	if o.out != "" {
		text += fmt.Sprintf(out, o.out)
	}
	if o.port != 0 {
		text += fmt.Sprintf(port, o.protocol, o.port)
	}
	return text
}

// iptables returns the program that manages a hook, or "" if that is nft.
func (h hook) iptables() string {
	program := h.family + "tables"
	switch {
	case h.legacy:
		return program + "-legacy"
	case h.family == "inet", h.chain != "FORWARD" && h.chain != "INPUT", !slices.Contains([]string{"filter", "mangle", "security"}, h.name):
		return ""
	case findTool(program+"-nft") != "":
		return program + "-nft" // the plain name may mean the legacy tables
	}
	return program
}

func (h hook) String() string {
	if program := h.iptables(); program != "" {
		return fmt.Sprintf("the %s chain of %s", h.chain, program)
	}
	return fmt.Sprintf("the nftables chain %q of table %s %q", h.chain, h.family, h.name)
}

func (h hook) has(chain string) bool {
	_, found := h.chains[chain]
	return found
}

// remedy returns commands that work at once, and advice on making them last.
func (h hook) remedy(openings []opening) (fix string, commands []string) {
	program := h.iptables()
	switch {
	case h.name == "firewalld" && findTool("firewall-cmd") != "":
		return "tell firewalld, as root; a device in its trusted zone is limited only by the rules of each client", firewalldCommands(openings)
	case program == "":
		// Another's names must stay words in the operator's shell.
		if !regexp.MustCompile(`^[A-Za-z_][\w.-]* [A-Za-z_][\w.-]*$`).MatchString(h.name + " " + h.chain) {
			return "add rules that accept this traffic at the top of that chain", nil
		}
		for _, o := range openings {
			commands = append(commands, fmt.Sprintf("nft insert rule %s %s %s%s accept", h.family, h.name, h.chain, o.spell(" iifname %s", " oifname %s", " %s dport %d")))
		}
		return "accept it as root, and keep the rules where the firewall is loaded from, such as /etc/nftables.conf", commands
	}
	if h.name != "filter" {
		program += " -t " + h.name
	}
	chain := h.chain
	if h.forward && h.has("DOCKER-USER") {
		chain = "DOCKER-USER" // Docker leaves this one alone when it restarts
	}
	var lasting []string
	for _, o := range openings {
		commands = append(commands, fmt.Sprintf("%s -I %s%s -j ACCEPT", program, chain, o.spell(" -i %s", " -o %s", " -p %s --dport %d")))
		verb := "ufw allow"
		if h.forward {
			verb = "ufw route allow"
		}
		lasting = append(lasting, verb+o.spell(" in on %s", " out on %s", " proto %s to any port %d"))
	}
	if h.has("ufw-before-input") || h.has("ufw6-before-input") {
		return "accept it as root (to outlast a reboot, use: " + strings.Join(lasting, "; ") + ")", commands
	}
	return "accept it as root, and repeat that at boot or save it with netfilter-persistent", commands
}

// firewalldCommands go through the daemon, which lets nobody else edit its table.
func firewalldCommands(openings []opening) (commands []string) {
	for _, o := range openings {
		if o.in != "" {
			commands = append(commands, "firewall-cmd --permanent --zone=trusted --change-interface="+o.in)
		} else if o.port != 0 {
			commands = append(commands, fmt.Sprintf("firewall-cmd --permanent --add-port=%d/%s", o.port, o.protocol))
		}
	}
	return append(slices.Compact(commands), "firewall-cmd --reload")
}
