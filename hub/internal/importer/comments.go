package importer

import (
	"regexp"
	"strings"
)

const (
	plainKind  = "wg-quick"
	wgEasyKind = "wg-easy"
)

var (
	// nameComments are the ways in which tools name a peer, the surest first.
	nameComments = []struct {
		kind    string
		pattern *regexp.Regexp
	}{
		{"wg-portal", regexp.MustCompile(`(?i)^friendly_name\s*=\s*(.*)$`)},
		{"wg-portal", regexp.MustCompile(`(?i)^-WGP-\s+Display name:\s*(.*)$`)},
		{wgEasyKind, regexp.MustCompile(`(?i)^client:\s*(.*?)\s*\([0-9a-f-]+\)$`)},
		{"nyr", regexp.MustCompile(`(?i)^begin_peer\s+(\S+)$`)},
		{"pivpn", regexp.MustCompile(`(?i)^begin\s+(\S+)[\s#]*$`)},
		{"angristan", regexp.MustCompile(`(?i)^client\s+([\w-]+)$`)},
		{plainKind, regexp.MustCompile(`(?i)^(?:name|client)\s*[=:]\s*(.*)$`)},
	}
	endComment = regexp.MustCompile(`(?i)^end(_peer)?\s`)
	keyLike    = regexp.MustCompile(`[A-Za-z0-9+/]{42,}=*`)
	// networkCommand matches a plain call of a tool that is given no secrets.
	networkCommand = regexp.MustCompile(`^\s*(/[\w/]*/)?(ip6?tables[\w-]*|nft|ufw|firewall-cmd|sysctl|ip( -[46])? (route|rule|addr|address|link))\s[^$<|&` + "`" + `]*$`)
	programName    = regexp.MustCompile(`^[\w./-]+(\s|$)`)
)

// peerName returns the name in a peer's comments, and the tool that writes it so.
// near holds the lines where people write one by hand, the likeliest first.
func peerName(comments, near []string) (name, kind string) {
	for _, style := range nameComments {
		for _, comment := range comments {
			if match := style.pattern.FindStringSubmatch(comment); match != nil && !keyLike.MatchString(comment) {
				return match[1], style.kind
			}
		}
	}
	for _, line := range near {
		// A comment with "=" is a setting put aside.
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "#") && !strings.ContainsAny(line, "=:[") && !keyLike.MatchString(line) {
			if name = strings.Trim(line, "#- \t"); name != "" && !endComment.MatchString(name) {
				return name, plainKind
			}
		}
	}
	return "", plainKind
}

// Hook is a command that the old server ran, and that a hub never runs.
type Hook struct {
	Line    int
	When    string
	Command string
}

// withoutSecrets keeps firewall and routing commands whole. Of any other it
// keeps the program's name alone, since arguments may be keys or tokens.
func withoutSecrets(command string) string {
	whole := true
	for part := range strings.SplitSeq(strings.ReplaceAll(command, "&&", ";"), ";") {
		whole = whole && (strings.TrimSpace(part) == "" || networkCommand.MatchString(part))
	}
	if program := programName.FindString(command); !whole && program != command {
		command = program + "..."
	}
	return keyLike.ReplaceAllString(command, "...")
}
