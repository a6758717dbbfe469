package reflectpack

import "reflect"

// withoutHidden returns v with the zero value in each field that is tagged
// msgpack:"-", which encoding/json would write. It copies only what it changes.
func withoutHidden(v reflect.Value, steps int) (_ reflect.Value, changed bool, err error) {
	switch kind := v.Kind(); {
	case steps > maxSteps:
		return v, false, errTooDeep
	case kind == reflect.Struct:
		return structWithoutHidden(addressable(v), steps+1)
	case kind == reflect.Interface, kind == reflect.Pointer:
		elem, changed, err := withoutHidden(v.Elem(), steps+1)
		if !changed {
			return v, false, err
		}
		if kind == reflect.Pointer {
			elem = addressable(elem).Addr()
		}
		return elem, true, nil
	case (kind == reflect.Slice || kind == reflect.Array || kind == reflect.Map) && !isScalar(v.Type().Elem()):
		return elementsWithoutHidden(v, steps+1)
	default:
		return v, false, nil
	}
}

func structWithoutHidden(v reflect.Value, steps int) (_ reflect.Value, changed bool, err error) {
	set := func(i int, to reflect.Value) {
		if !changed {
			v, changed = shallowCopy(v), true
		}
		usable(v.Field(i)).Set(to)
	}
	l := layoutOf(v.Type())
	for _, i := range l.hidden {
		set(i, zero(v.Field(i).Type()))
	}
	for _, f := range l.fields {
		if without, differs, err := withoutHidden(f.of(v), steps); err != nil {
			return v, false, err
		} else if differs {
			set(f.path[0], without)
		}
	}
	return v, changed, nil
}

func elementsWithoutHidden(v reflect.Value, steps int) (out reflect.Value, changed bool, err error) {
	out = v
	for key, elem := range v.Seq2() {
		without, differs, err := withoutHidden(elem, steps)
		if err != nil {
			return v, false, err
		}
		if !differs {
			continue
		}
		if !changed {
			out, changed = shallowCopy(v), true
		}
		if v.Kind() == reflect.Map {
			out.SetMapIndex(key, without)
		} else {
			out.Index(int(key.Int())).Set(without)
		}
	}
	return out, changed, nil
}

// shallowCopy returns a copy of v whose fields or elements can be set.
func shallowCopy(v reflect.Value) reflect.Value {
	c := zero(v.Type())
	switch v.Kind() {
	case reflect.Slice:
		c.Set(reflect.AppendSlice(c, v))
	case reflect.Map:
		c.Set(reflect.MakeMapWithSize(v.Type(), v.Len()))
		for key, value := range v.Seq2() {
			c.SetMapIndex(key, value)
		}
	default:
		c.Set(v)
	}
	return c
}
