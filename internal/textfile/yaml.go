package textfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

// maxAliased bounds what all the aliases in a file expand to, in values and
// bytes of text together.
const maxAliased = 4 << 20

// maxFields bounds the fields of one YAML mapping.
const maxFields = 1000

// keyLike matches what could be a secret in the parser's messages.
var keyLike = regexp.MustCompile(`[A-Za-z0-9+/_=-]{20,}`)

type anchor struct {
	value *node
	size  int
}

type yamlReader struct {
	anchors map[string]anchor
	size    int // Of all that was read, with aliases expanded.
	aliased int // The part of size that came from aliases.
}

func parseYAML(text []byte) (*node, error) {
	tokens := lexer.Tokenize(string(text))
	if err := cmp.Or(checkNesting(tokens), checkWidth(tokens)); err != nil {
		return nil, err
	}
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if err != nil {
		// The library's own text shows the lines around, which may hold secrets.
		if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
			return nil, fmt.Errorf("line %d: not valid YAML: %s", syntax.GetToken().Position.Line,
				keyLike.ReplaceAllString(syntax.GetMessage(), "..."))
		}
		return nil, errors.New("not valid YAML")
	}
	var body ast.Node
	for _, doc := range file.Docs {
		if doc.Body == nil || doc.Body.Type() == ast.DirectiveType {
			continue
		}
		if body != nil {
			return nil, fmt.Errorf("line %d: a second YAML document; keep one", doc.Body.GetToken().Position.Line)
		}
		body = doc.Body
	}
	r := yamlReader{anchors: map[string]anchor{}}
	return r.value(body, 0)
}

// checkNesting runs before the parser, whose memory grows with the square of the depth.
func checkNesting(tokens token.Tokens) error {
	brackets, dashes := 0, 0
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets--
		case token.SequenceEntryType, token.MappingKeyType:
			if t.Prev == nil || t.Prev.Position.Line != t.Position.Line {
				dashes = 0
			}
			dashes++
		}
		if brackets > maxDepth || dashes > maxDepth {
			return errTooDeep(t.Position.Line)
		}
	}
	return nil
}

// checkWidth runs before the parser, whose time grows with the square of a mapping's fields.
func checkWidth(tokens token.Tokens) error {
	type mapping struct{ column, fields int }
	var open []mapping
	for _, t := range tokens {
		isKey := t.NextType() == token.MappingValueType
		if !isKey && t.Type != token.SequenceEntryType {
			continue
		}
		column := t.Position.Column
		for len(open) > 0 && open[len(open)-1].column > column {
			open = open[:len(open)-1]
		}
		// A key after a bracket or a comma is in a one-line mapping, which parses quickly.
		if before := t.PreviousType(); !isKey || before == token.MappingStartType || before == token.CollectEntryType {
			continue
		}
		if len(open) == 0 || open[len(open)-1].column < column {
			open = append(open, mapping{column: column})
		}
		if open[len(open)-1].fields++; open[len(open)-1].fields > maxFields {
			return fmt.Errorf("line %d: more than the limit of %d fields in one place", t.Position.Line, maxFields)
		}
	}
	return nil
}

func (r *yamlReader) value(source ast.Node, depth int) (*node, error) {
	if source == nil {
		return &node{line: 1}, nil
	}
	n := &node{line: source.GetToken().Position.Line}
	if depth > maxDepth {
		return nil, errTooDeep(n.line)
	}
	r.size++
	switch source := source.(type) {
	case *ast.NullNode:
	case *ast.AnchorNode:
		before := r.size
		value, err := r.value(source.Value, depth+1)
		r.anchors[source.Name.GetToken().Value] = anchor{value, r.size - before}
		return value, err
	case *ast.AliasNode:
		target, ok := r.anchors[source.Value.GetToken().Value]
		if !ok {
			return nil, fmt.Errorf("line %d: an alias without an anchor; put quotes around text that starts with *", n.line)
		}
		r.size += target.size
		if r.aliased += target.size; r.aliased > maxAliased {
			return nil, fmt.Errorf("line %d: aliases expand past the limit of %d MiB", n.line, maxAliased>>20)
		}
		return target.value, nil
	case *ast.TagNode:
		if !strings.HasPrefix(source.Start.Value, "!!") {
			return nil, fmt.Errorf("line %d: YAML tags are not supported; put quotes around text that starts with \"!\"", n.line)
		}
		return r.value(source.Value, depth+1)
	case *ast.SequenceNode:
		n.kind = listNode
		for _, item := range source.Values {
			value, err := r.value(item, depth+1)
			if err != nil {
				return nil, err
			}
			n.items = append(n.items, value)
		}
	case *ast.MappingNode:
		return n, r.object(n, source.Values, depth)
	case *ast.MappingValueNode:
		return n, r.object(n, []*ast.MappingValueNode{source}, depth)
	case *ast.LiteralNode:
		return r.value(source.Value, depth)
	case ast.ScalarNode:
		n.kind, n.scalar, n.text = scalarNode, source.GetValue(), source.GetToken().Value
		r.size += len(n.text)
	default:
		return nil, fmt.Errorf("line %d: this YAML form is not supported; write name: value", n.line)
	}
	return n, nil
}

func (r *yamlReader) object(n *node, pairs []*ast.MappingValueNode, depth int) error {
	n.kind = objectNode
	var merged []*node
	for _, pair := range pairs {
		value, err := r.value(pair.Value, depth+1)
		if err != nil {
			return err
		}
		key := pair.Key.GetToken()
		r.size += len(key.Value)
		switch {
		case !pair.Key.IsMergeKey():
			n.members = append(n.members, member{key.Value, key.Position.Line, value})
		case value.kind == listNode:
			merged = append(merged, value.items...)
		default:
			merged = append(merged, value)
		}
	}
	return n.inherit(merged)
}

// inherit applies YAML's merge key: the object's own members win, then the first source.
func (n *node) inherit(sources []*node) error {
	if len(sources) == 0 {
		return nil
	}
	present := map[string]bool{}
	for _, m := range n.members {
		present[strings.ToLower(m.name)] = true
	}
	for _, source := range sources {
		if source.kind != objectNode {
			return fmt.Errorf("line %d: << takes a set of fields", n.line)
		}
		for _, m := range source.members {
			if name := strings.ToLower(m.name); !present[name] {
				present[name] = true
				n.members = append(n.members, m)
			}
		}
	}
	return nil
}
