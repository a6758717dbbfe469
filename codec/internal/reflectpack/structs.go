package reflectpack

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
)

// member is a stored field of a struct.
type member struct {
	key, value *node
	depth      int  // how many embedded structs it is in
	leading    bool // the value is old, and only maps and nils are stored up to here; see wasEmbedded
}

func (d *decoder) name(m member) string { return string(d.bytes(m.key.body)) }

// empty reports whether m is a field that JSON leaves out, or an embedded nil.
func (m member) empty() bool { return m.key.marked && m.value.kind == wireNil }

func byDepth(a, b member) int { return a.depth - b.depth }

func notAName(key *node) error { return fmt.Errorf("found %s, want the name of a field", key.kind) }

// fields reads a struct. Unless its type has changed, each field is found in place.
func (d *decoder) fields(v reflect.Value, l *layout, n *node, steps int) error {
	filled := make([]bool, l.count)
	strays, err := d.inPlace(v, l.fields, filled, n, steps)
	if err != nil || len(strays) == 0 {
		return err
	}
	// These have moved into or out of an embedded struct, changed their case, or gone.
	slices.SortStableFunc(strays, byDepth)
	placedFrom := make(map[*field]int) // what depth
	known := !slices.ContainsFunc(strays, func(m member) bool { return !m.empty() })
	for i := 0; i < len(strays); i++ {
		m := strays[i]
		f := l.find(d.name(m))
		if m.empty() {
			known = known || f != nil
			continue
		}
		if f == nil && m.leading {
			if inner := d.wasEmbedded(m, l, filled, 0); inner != nil {
				strays = append(strays, inner...)
				continue
			}
		}
		if depth, placed := placedFrom[f]; f == nil || filled[f.number] && (!placed || depth < m.depth) {
			d.unused++
			continue
		}
		placedFrom[f] = m.depth
		if err := d.fill(v, f, filled, m, steps); err != nil {
			return f.failed(err)
		}
	}
	if !known && !slices.Contains(filled, true) {
		return fmt.Errorf("found a map with none of the fields of %v", v.Type())
	}
	return nil
}

// inPlace reads the members of n that have the name of one of fields, and returns the others.
func (d *decoder) inPlace(v reflect.Value, fields []*field, filled []bool, n *node, steps int) (strays []member, err error) {
	items, leading := d.items(n), d.old
	for i := 0; i < len(items) && err == nil; i += 2 {
		key, value := &items[i], &items[i+1]
		if key.kind != wireString {
			return nil, notAName(key)
		}
		leading = leading && (value.kind == wireMap || value.kind == wireNil)
		m := member{key: key, value: value, leading: leading}
		switch f := named(fields, d.bytes(key.body), i/2); {
		case f != nil && f.inner != nil && value.kind == wireMap && value.json == span{}:
			var inner []member
			if _, err = d.reach(v, f, filled, true); err == nil {
				inner, err = d.inPlace(v, f.inner, filled, value, steps+1)
			}
			for _, m := range inner {
				m.depth++
				strays = append(strays, m)
			}
			err = f.failed(err)
		case f != nil:
			err = f.failed(d.fill(v, f, filled, m, steps))
		case !key.marked, m.empty():
			strays = append(strays, m)
		case value.kind == wireMap:
			strays, err = d.flatten(strays, value, 1)
		}
	}
	return strays, err
}

// flatten appends the members of n to all, with those of embedded structs in their place.
func (d *decoder) flatten(all []member, n *node, depth int) (_ []member, err error) {
	items := d.items(n)
	for i := 0; i < len(items) && err == nil; i += 2 {
		switch key, value := &items[i], &items[i+1]; {
		case key.kind != wireString:
			err = notAName(key)
		case key.marked && value.kind == wireMap:
			all, err = d.flatten(all, value, depth+1)
		default:
			all = append(all, member{key: key, value: value, depth: depth})
		}
	}
	return all, err
}

// hasKey reports whether the map n has an entry of just that name.
func (d *decoder) hasKey(n *node, name string) bool {
	for entry := range slices.Chunk(d.items(n), 2) {
		if entry[0].kind == wireString && string(d.bytes(entry[0].body)) == name {
			return true
		}
	}
	return false
}

// visible returns as the items of a map those fields of the struct n that no other hides.
func (d *decoder) visible(n *node) (items []node, err error) {
	all, err := d.flatten(nil, n, 0)
	slices.SortStableFunc(all, byDepth)
	seen := make(map[string]bool)
	for _, m := range all {
		if name := d.name(m); !seen[name] && !m.empty() {
			seen[name], items = true, append(items, *m.key, *m.value)
		}
	}
	return items, err
}

// reach returns the field f of the struct v, to be filled once. It makes the
// embedded structs on the way and, with open, the one that f points to.
func (d *decoder) reach(v reflect.Value, f *field, filled []bool, open bool) (reflect.Value, error) {
	if filled[f.number] {
		return v, errors.New("found it twice")
	}
	filled[f.number] = true
	for _, i := range f.path {
		if err := d.allocate(v); err != nil {
			return v, err
		}
		v = usable(reflect.Indirect(v).Field(i))
	}
	if open {
		return v, d.allocate(v)
	}
	return v, nil
}

// fill reads m into the field f of the struct v. The option ",string" may have
// come or gone, which leaves no trace in what is stored.
func (d *decoder) fill(v reflect.Value, f *field, filled []bool, m member, steps int) error {
	v, err := d.reach(v, f, filled, false)
	switch got := m.value.kind; {
	case err != nil, m.empty():
		return err
	case m.key.json != span{}:
	case f.quoted && got == wireString && pointee(f.typ).Kind() == reflect.Bool:
		return d.fromJSON(d.bytes(m.value.body), v)
	case f.text && (d.old || !layoutOf(pointee(f.typ)).viaJSON) && (got == wireInt || got == wireFloat || got == wireBool):
		return d.asString(v, m.value, steps)
	}
	return d.entry(v, m.key, m.value, steps)
}
