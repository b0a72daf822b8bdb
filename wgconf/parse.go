package wgconf

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"smartvpn/internal/textfile"
)

// Parse reads a .conf file of up to 64 MiB in UTF-8, UTF-16 or UTF-32, with any
// line ends. As in wg-quick, letter case does not matter, lists add up and the
// last of a repeated value wins. Errors name the line and never quote a key.
func Parse(data []byte) (*File, error) {
	text, err := textfile.Clean(data)
	if err != nil {
		return nil, err
	}
	var p parser
	for line := range strings.Lines(string(text)) {
		p.line++
		if err := p.readLine(line); err != nil {
			return nil, fmt.Errorf("line %d: %w", p.line, err)
		}
	}
	if p.comments == nil {
		return nil, errors.New("no [Interface] or [Peer] section, so this is not a WireGuard config")
	}
	p.keepPending()
	for _, peer := range p.file.Peers {
		if peer.PublicKey.IsZero() {
			return nil, fmt.Errorf("line %d: this [Peer] has no PublicKey", peer.Line)
		}
	}
	return &p.file, nil
}

type parser struct {
	file     File
	line     int
	peer     *Peer     // The current section, if it is a peer's.
	comments *[]string // The current section's; nil before the first.
	pending  []string  // Comments since the last setting, whose section is not yet known.
	trailing int       // How many of pending a blank line ties to the section above.
	detached bool      // A blank line has followed the last setting.
}

func (p *parser) readLine(line string) error {
	content, comment, _ := strings.Cut(line, "#")
	content, comment = strings.TrimSpace(content), strings.TrimSpace(strings.TrimLeft(comment, "#"))
	if content == "" {
		if comment != "" {
			p.pending = append(p.pending, comment)
		} else if !p.detached && strings.TrimSpace(line) == "" {
			p.trailing, p.detached = len(p.pending), true
		}
		return nil
	}
	var err error
	if strings.HasPrefix(content, "[") {
		err = p.startSection(withoutSpace(content))
	} else {
		var isHook bool
		if isHook, err = p.readSetting(content, line); isHook {
			comment = ""
		}
	}
	if err != nil {
		return err
	}
	if comment != "" {
		p.pending = append(p.pending, comment)
	}
	p.keepPending()
	return nil
}

func (p *parser) keepPending() {
	*p.comments = append(*p.comments, p.pending...)
	p.pending, p.trailing, p.detached = nil, 0, false
}

func (p *parser) startSection(header string) error {
	if p.comments != nil {
		*p.comments = append(*p.comments, p.pending[:p.trailing]...)
		p.pending = p.pending[p.trailing:]
	}
	switch strings.ToLower(header) {
	case "[interface]":
		if p.file.Interface.Line == 0 {
			p.file.Interface.Line = p.line
		}
		p.peer, p.comments = nil, &p.file.Interface.Comments
	case "[peer]":
		p.file.Peers = append(p.file.Peers, Peer{Line: p.line})
		p.peer = &p.file.Peers[len(p.file.Peers)-1]
		p.comments = &p.peer.Comments
	default:
		return fmt.Errorf("unknown section %s; expected [Interface] or [Peer]", textfile.Quote(header))
	}
	return nil
}

func (p *parser) readSetting(content, line string) (isHook bool, err error) {
	written, value, ok := strings.Cut(content, "=")
	switch {
	case strings.HasPrefix(content, ";"):
		return false, errors.New(`comments start with "#", not ";"`)
	case !ok:
		return false, errors.New("expected Key = value")
	case p.comments == nil:
		return false, errors.New("a setting before any section; put [Interface] above it")
	}
	section, known := "[Interface]", interfaceKeys()
	if p.peer != nil {
		section, known = "[Peer]", peerKeys()
	}
	written = withoutSpace(written)
	i := slices.IndexFunc(known, func(key string) bool { return strings.EqualFold(key, written) })
	if i < 0 {
		return false, fmt.Errorf("unknown key %s in %s%s", textfile.Quote(written), section, textfile.Suggest(written, known))
	}
	switch key := known[i]; key {
	case "PreUp", "PostUp", "PreDown", "PostDown":
		// A command keeps its "#".
		_, command, _ := strings.Cut(line, "=")
		p.file.Interface.Hooks = append(p.file.Interface.Hooks, Hook{p.line, key, strings.TrimSpace(command)})
		return true, nil
	default:
		if p.peer != nil {
			err = p.peer.set(key, withoutSpace(value))
		} else {
			err = p.file.Interface.set(key, strings.TrimSpace(value))
		}
		if err != nil {
			return false, fmt.Errorf("%s: %w", key, err)
		}
		return false, nil
	}
}

func withoutSpace(text string) string { return strings.Join(strings.Fields(text), "") }
