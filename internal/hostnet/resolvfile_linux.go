package hostnet

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const (
	resolvConfPath = "/etc/resolv.conf"

	resolvHeader = "# Changed by `hub connect`, which restores the lines below at exit or at its next start.\n"
	claimMark    = "#hub-client "
	originalMark = "#hub-was "
	absentMark   = "#hub-was-absent\n"
)

// resolvConf is /etc/resolv.conf. While clients have it changed, its comments
// hold the original and each client's claim. So the record lasts exactly as long
// as the change, through kill -9 and a reboot, and needs no other writable place.
type resolvConf struct {
	text     string // as read
	exists   bool
	original string
	absent   bool // there was no original
	claims   []claim
}

func readResolvConf() (resolvConf, error) {
	data, err := os.ReadFile(resolvConfPath)
	if errors.Is(err, fs.ErrNotExist) {
		return resolvConf{absent: true}, nil
	}
	return parseResolvConf(string(data)), err
}

func parseResolvConf(text string) resolvConf {
	conf := resolvConf{text: text, exists: true}
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, claimMark); ok {
			if c, ok := parseClaim(rest); ok {
				conf.claims = append(conf.claims, c)
			}
		} else if rest, ok := strings.CutPrefix(line, originalMark); ok {
			was, _ := strconv.Unquote(strings.TrimSpace(rest))
			conf.original += was
		} else if line == absentMark {
			conf.absent = true
		}
	}
	if len(conf.claims) == 0 && conf.original == "" {
		return resolvConf{text: text, exists: true, original: text}
	}
	// Lines that someone has added since belong to the original.
	ours := slices.Collect(strings.Lines(conf.render()))
	for line := range strings.Lines(text) {
		if slices.Contains(ours, line) || line == "\n" || line == resolvHeader || strings.HasPrefix(line, "#hub-") {
			continue
		}
		if conf.original != "" && !strings.HasSuffix(conf.original, "\n") {
			conf.original += "\n"
		}
		conf.original, conf.absent = conf.original+line, false
	}
	return conf
}

func (c resolvConf) render() string {
	if len(c.claims) == 0 {
		return c.original
	}
	// The order must not depend on who wrote last.
	claims := slices.SortedFunc(slices.Values(c.claims), func(a, b claim) int { return cmp.Compare(a.device, b.device) })
	exclusive := slices.ContainsFunc(claims, func(c claim) bool { return c.all })
	var record, kept string
	var servers []netip.Addr
	var domains, search []string
	for _, one := range claims {
		record += claimMark + one.String() + "\n"
		domains = append(domains, one.domains...)
		if one.all == exclusive {
			servers = append(servers, one.servers...)
		}
	}
	if !exclusive {
		servers = append(servers, nameservers(c.original)...)
	}
	if c.absent {
		record += absentMark
	}
	for line := range strings.Lines(c.original) {
		record += originalMark + strconv.Quote(line) + "\n"
		switch keyword, values := directive(line); keyword {
		case "search", "domain":
			search = values
		case "options", "sortlist":
			kept += keyword + " " + strings.Join(values, " ") + "\n"
		}
	}
	return resolvHeader + record + resolvLines(servers, append(domains, search...)) + kept
}

// save writes in place, which follows a symbolic link, works on a bind-mounted
// file, and keeps the owner, mode and security label.
func (c resolvConf) save() (err error) {
	text := c.render()
	switch gone := c.absent && len(c.claims) == 0; {
	case gone && c.exists:
		var target string
		if target, err = filepath.EvalSymlinks(resolvConfPath); err == nil {
			err = os.Remove(target)
		}
	case text != c.text:
		err = overwriteResolvConf(text, len(c.text), !c.exists)
	}
	if err != nil {
		return fmt.Errorf("%w; run as root with %s writable, or start the hub with --dns none", err, resolvConfPath)
	}
	return nil
}

// overwriteResolvConf covers all the old text in one write, so that the file is
// never empty or half old, wherever the process is killed.
func overwriteResolvConf(text string, oldSize int, create bool) error {
	file, err := os.OpenFile(resolvConfPath, os.O_WRONLY|os.O_CREATE, 0o644) //nolint:gosec // every program reads it
	if err != nil {
		return err
	}
	_, err = file.Write(append([]byte(text), bytes.Repeat([]byte("\n"), max(0, oldSize-len(text)))...))
	if err == nil {
		err = errors.Join(file.Truncate(int64(len(text))), file.Sync())
	}
	if err == nil && create {
		err = file.Chmod(0o644) // whatever the umask
	}
	return errors.Join(err, file.Close())
}

func resolvLines(servers []netip.Addr, domains []string) (text string) {
	for _, server := range distinct(servers) {
		text += "nameserver " + server.String() + "\n"
	}
	if len(domains) > 0 {
		text += "search " + strings.Join(distinct(domains), " ") + "\n"
	}
	return text
}

func nameservers(text string) (servers []netip.Addr) {
	for line := range strings.Lines(text) {
		if keyword, values := directive(line); keyword == "nameserver" {
			if server, err := netip.ParseAddr(values[0]); err == nil {
				servers = append(servers, server.Unmap())
			}
		}
	}
	return servers
}

// directive splits a line, and gives no keyword unless it has a value.
func directive(line string) (keyword string, values []string) {
	if comment := strings.IndexAny(line, "#;"); comment >= 0 {
		line = line[:comment]
	}
	words := strings.Fields(strings.TrimPrefix(line, "\ufeff"))
	if len(words) < 2 {
		return "", nil
	}
	return words[0], words[1:]
}
