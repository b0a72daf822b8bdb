package textfile

import (
	"bytes"
	"cmp"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

// Load reads a JSON or YAML file into the struct that target points to.
func Load(path string, target any) error {
	text, err := Read(path)
	if err != nil {
		return err
	}
	if err := Unmarshal(text, target); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// Unmarshal decodes JSON or YAML, saved in any way that [Clean] reads, into the
// struct that target points to. It goes by json tags, in any letter case, and
// leaves alone the fields that are absent or null. An unknown or repeated field
// is an error. Errors name the line and the field, and hold a value only if the
// field's own UnmarshalText or UnmarshalJSON puts it there.
func Unmarshal(raw []byte, target any) error {
	root, err := parse(raw)
	if err != nil {
		return err
	}
	return decode(root, reflect.ValueOf(target).Elem(), "")
}

// Fields returns the names at the top of a JSON or YAML document, for telling
// kinds of file apart.
func Fields(raw []byte) ([]string, error) {
	root, err := parse(raw)
	if err != nil {
		return nil, err
	}
	names := make([]string, len(root.members))
	for i, m := range root.members {
		names[i] = m.name
	}
	return names, nil
}

func parse(raw []byte) (*node, error) {
	text, err := Clean(raw)
	if err != nil {
		return nil, err
	}
	read := parseYAML
	// Broken JSON is often valid YAML with another meaning, so it gets no second try.
	if start := bytes.TrimSpace(text); len(start) > 0 && strings.ContainsRune("{[/", rune(start[0])) {
		read = parseJSON
	}
	root, err := read(text)
	switch {
	case err != nil:
		return nil, err
	case root.kind == nullNode:
		return nil, errors.New("the file is empty; expected JSON or YAML fields")
	case root.kind != objectNode:
		return nil, fmt.Errorf("line %d: expected JSON or YAML fields, as in name: value", root.line)
	}
	return root, nil
}

func decode(n *node, v reflect.Value, path string) error {
	if n.kind == nullNode {
		return nil
	}
	fail := func(err error) error {
		if err == nil {
			return nil
		}
		return fmt.Errorf("line %d: %s: %w", n.line, path, err)
	}
	if v.Kind() == reflect.Pointer {
		if v.IsNil() {
			v.Set(reflect.New(v.Type().Elem()))
		}
		return decode(n, v.Elem(), path)
	}
	target := v.Addr().Interface()
	if custom, ok := target.(encoding.TextUnmarshaler); ok && n.kind == scalarNode {
		return fail(custom.UnmarshalText([]byte(n.text)))
	}
	if _, custom := target.(json.Unmarshaler); custom || v.Kind() == reflect.Interface {
		data, err := json.Marshal(n.plain())
		if err != nil {
			return fail(err)
		}
		return fail(json.Unmarshal(data, target))
	}
	if _, custom := target.(encoding.TextUnmarshaler); custom {
		return fail(errors.New("expected text"))
	}
	switch v.Kind() {
	case reflect.Struct, reflect.Map:
		if n.kind != objectNode {
			return fail(errors.New("expected a set of fields"))
		}
		return decodeObject(n, v, path)
	case reflect.Slice:
		if n.kind != listNode {
			return fail(errors.New("expected a list, as in [a, b]"))
		}
		v.Set(reflect.MakeSlice(v.Type(), len(n.items), len(n.items)))
		for i, item := range n.items {
			at := path + "[" + strconv.Itoa(i) + "]"
			if item.kind == nullNode {
				return fmt.Errorf("line %d: %s: the item is empty; fill it in or remove it", item.line, at)
			}
			if err := decode(item, v.Index(i), at); err != nil {
				return err
			}
		}
		return nil
	}
	if n.kind != scalarNode {
		return fail(errors.New("expected a single value"))
	}
	return fail(setScalar(v, n.text))
}

// setScalar goes by the field's type and the text as written, so that YAML
// cannot turn the name 007 into 7 or the port 0443 into octal.
func setScalar(v reflect.Value, text string) error {
	trimmed := strings.ToLower(strings.TrimSpace(text))
	switch {
	case v.Kind() == reflect.String:
		v.SetString(text)
	case v.Kind() == reflect.Bool:
		switch trimmed {
		case "true", "yes", "on":
			v.SetBool(true)
		case "false", "no", "off":
			v.SetBool(false)
		default:
			return errors.New("expected true or false")
		}
	case v.CanInt():
		i, err := strconv.ParseInt(strings.TrimSuffix(trimmed, ".0"), 10, v.Type().Bits())
		if err != nil {
			return fmt.Errorf("expected a whole number that fits %d bits", v.Type().Bits())
		}
		v.SetInt(i)
	case v.CanUint():
		u, err := strconv.ParseUint(strings.TrimSuffix(trimmed, ".0"), 10, v.Type().Bits())
		if err != nil {
			return fmt.Errorf("expected a whole number from 0 to %d", ^uint64(0)>>(64-v.Type().Bits()))
		}
		v.SetUint(u)
	case v.CanFloat():
		f, err := strconv.ParseFloat(trimmed, v.Type().Bits())
		if err != nil {
			return errors.New("expected a number")
		}
		v.SetFloat(f)
	default:
		return fmt.Errorf("a %s cannot be set from a file", v.Kind())
	}
	return nil
}

func decodeObject(n *node, v reflect.Value, path string) error {
	if path != "" {
		path += "."
	}
	var fields fieldSet
	if v.Kind() == reflect.Struct {
		fields.collect(v)
	} else if v.IsNil() {
		v.Set(reflect.MakeMap(v.Type()))
	}
	firstLine := map[string]int{}
	for _, m := range n.members {
		name, value := m.name, reflect.Value{}
		if v.Kind() == reflect.Map {
			value = reflect.New(v.Type().Elem()).Elem()
		} else if name, value = fields.find(m.name); !value.IsValid() {
			return fmt.Errorf("line %d: unknown field %s%s", m.line, Quote(m.name), Suggest(m.name, fields.names))
		}
		if first, repeated := firstLine[name]; repeated {
			return fmt.Errorf("line %d: field %s is already set on line %d; keep one", m.line, Quote(name), first)
		}
		firstLine[name] = m.line
		if err := decode(m.value, value, path+name); err != nil {
			return err
		}
		if v.Kind() == reflect.Map {
			key := reflect.New(v.Type().Key()).Elem()
			if err := decode(&node{kind: scalarNode, line: m.line, text: name, scalar: name}, key, path+name); err != nil {
				return err
			}
			v.SetMapIndex(key, value)
		}
	}
	return nil
}

// fieldSet lists a struct's fields by their JSON names, outer ones first.
type fieldSet struct {
	names  []string
	values []reflect.Value
}

func (s *fieldSet) collect(v reflect.Value) {
	var embedded []reflect.Value
	for field, value := range v.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case field.Anonymous && name == "" && value.Kind() == reflect.Struct:
			embedded = append(embedded, value)
		case field.IsExported() && name != "-":
			s.names = append(s.names, cmp.Or(name, field.Name))
			s.values = append(s.values, value)
		}
	}
	for _, value := range embedded {
		s.collect(value)
	}
}

func (s *fieldSet) find(written string) (string, reflect.Value) {
	for i, name := range s.names {
		if strings.EqualFold(name, strings.TrimSpace(written)) {
			return name, s.values[i]
		}
	}
	return "", reflect.Value{}
}
