package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// readLegacy reads the filter table of iptables-legacy for "ip" or "ip6". It
// runs the tool only if the table exists, since asking for it would make it.
func readLegacy(ctx context.Context, family string) ([]hook, error) {
	names, err := os.ReadFile("/proc/net/" + family + "_tables_names")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if !slices.Contains(strings.Fields(string(names)), "filter") {
		return nil, nil
	}
	name := family + "tables-legacy-save"
	tool := findTool(name)
	if tool == "" {
		return nil, fmt.Errorf("%s is not installed", name)
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	saved, err := exec.CommandContext(ctx, tool, "-t", "filter").Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return parseLegacy(family, string(saved)), nil
}

// findTool also looks where a service's PATH may not. It returns "" for none.
func findTool(name string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	return ""
}

func parseLegacy(family, saved string) (hooks []hook) {
	t := &table{family: family, name: "filter", legacy: true, chains: map[string][]rule{}}
	word := regexp.MustCompile(`"(?:\\.|[^"\\])*"|\S+`)
	for line := range strings.Lines(saved) {
		switch words := word.FindAllString(line, -1); {
		case len(words) < 2:
		case words[0] == ":FORWARD" || words[0] == ":INPUT":
			hooks = append(hooks, hook{t, words[0][1:], words[0] == ":FORWARD", words[1] == "DROP"})
		case words[0] == "-A":
			t.chains[words[1]] = append(t.chains[words[1]], func(p probe) (answer, action) { return p.legacyRule(words[2:]) })
		}
	}
	return hooks
}

func (p probe) legacyRule(words []string) (answer, action) {
	matches, inverted := yes, false
	for i := 0; i+1 < len(words); i++ {
		option, value := words[i], words[i+1]
		switch {
		case option == "-g":
			return matches, action{goTo, value}
		case option == "-j":
			if verdict, ok := map[string]verdict{"ACCEPT": accept, "DROP": drop, "REJECT": drop, "RETURN": back}[value]; ok {
				return matches, action{verdict: verdict}
			}
			return matches, action{jump, value} // LOG and its like act as empty chains
		case option == "--comment":
			i++
		case strings.HasPrefix(option, "-"):
			matches = min(matches, p.legacyOption(option, value, inverted))
		}
		inverted = option == "!"
	}
	return matches, action{}
}

func (p probe) legacyOption(option, value string, inverted bool) answer {
	source, destination := p.ports()
	listed := func(name string) answer { return known(slices.Contains(strings.Split(value, ","), name), inverted) }
	switch option {
	case "-m", "--limit", "--limit-burst":
		return yes
	case "-i":
		return known(namesDevice(value, p.in), inverted)
	case "-o":
		return known(namesDevice(value, p.out), inverted)
	case "-s":
		return inNetwork(value, p.source, inverted)
	case "-d":
		return inNetwork(value, p.destination, inverted)
	case "-p":
		return known(value == protocolName(p.protocol) || value == strconv.Itoa(int(p.protocol)), inverted)
	case "--sport", "--sports":
		return known(inPorts(value, source), inverted)
	case "--dport", "--dports":
		return known(inPorts(value, destination), inverted)
	case "--ctstate", "--state":
		if p.reply {
			return listed("ESTABLISHED")
		}
		return listed("NEW")
	case "--dst-type":
		if p.isLocal() {
			return listed("LOCAL")
		}
		return listed("UNICAST")
	}
	return perhaps
}

func protocolName(number byte) string {
	if number == unix.IPPROTO_TCP {
		return "tcp"
	}
	return "udp"
}

func namesDevice(pattern string, d device) bool {
	prefix, wild := strings.CutSuffix(pattern, "+")
	return d.name == pattern || wild && strings.HasPrefix(d.name, prefix)
}

func inNetwork(text string, addr netip.Addr, inverted bool) answer {
	prefix, err := netip.ParsePrefix(text)
	if err != nil || !addr.IsValid() {
		return perhaps
	}
	return known(prefix.Contains(addr), inverted)
}

func inPorts(list string, port uint16) bool {
	return slices.ContainsFunc(strings.Split(list, ","), func(item string) bool {
		ends := strings.Split(item, ":")
		low, _ := strconv.Atoi(ends[0]) // iptables-save writes only numbers
		high, _ := strconv.Atoi(ends[len(ends)-1])
		return low <= int(port) && int(port) <= high
	})
}
