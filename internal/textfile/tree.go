package textfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// maxDepth bounds nesting, and with it every recursion in this package.
const maxDepth = 64

type nodeKind int

const (
	nullNode nodeKind = iota
	scalarNode
	listNode
	objectNode
)

// node is a JSON or YAML value that remembers where it stood.
type node struct {
	kind    nodeKind
	line    int
	text    string // A scalar as it was written.
	scalar  any    // A scalar as the format types it.
	items   []*node
	members []member
}

type member struct {
	name  string
	line  int
	value *node
}

// plain returns the value in the types that encoding/json writes.
func (n *node) plain() any {
	switch n.kind {
	case listNode:
		items := make([]any, len(n.items))
		for i, item := range n.items {
			items[i] = item.plain()
		}
		return items
	case objectNode:
		members := make(map[string]any, len(n.members))
		for _, m := range n.members {
			members[m.name] = m.value.plain()
		}
		return members
	}
	return n.scalar
}

func errTooDeep(line int) error {
	return fmt.Errorf("line %d: nested deeper than the limit of %d levels", line, maxDepth)
}

type jsonReader struct {
	decoder *json.Decoder
	text    []byte
	counted int // How much of text line accounts for.
	line    int
}

func parseJSON(text []byte) (*node, error) {
	// The tokenizer's offsets are unreliable in errors; the validator's are exact.
	if !json.Valid(text) {
		err := json.Unmarshal(text, new(json.RawMessage))
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: not valid JSON: %w", lineAt(text, max(0, int(syntax.Offset)-1)), err)
		}
		return nil, err
	}
	r := jsonReader{decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
	r.decoder.UseNumber()
	return r.value(0)
}

func (r *jsonReader) token() (json.Token, error) {
	token, err := r.decoder.Token()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	end := int(r.decoder.InputOffset())
	r.line += bytes.Count(r.text[r.counted:end], []byte("\n"))
	r.counted = end
	return token, err
}

func (r *jsonReader) value(depth int) (*node, error) {
	token, err := r.token()
	if err != nil {
		return nil, err
	}
	n := &node{line: r.line}
	switch token {
	case nil:
		return n, nil
	case json.Delim('['):
		n.kind = listNode
	case json.Delim('{'):
		n.kind = objectNode
	default:
		n.kind, n.scalar, n.text = scalarNode, token, fmt.Sprint(token)
		return n, nil
	}
	if depth >= maxDepth {
		return nil, errTooDeep(r.line)
	}
	for r.decoder.More() {
		var m member
		if n.kind == objectNode {
			name, err := r.token()
			if err != nil {
				return nil, err
			}
			m.name, m.line = fmt.Sprint(name), r.line
		}
		if m.value, err = r.value(depth + 1); err != nil {
			return nil, err
		}
		if n.kind == objectNode {
			n.members = append(n.members, m)
		} else {
			n.items = append(n.items, m.value)
		}
	}
	_, err = r.token()
	return n, err
}
