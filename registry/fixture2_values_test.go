package registry_test

import (
	"encoding/json"
	"math"
	"reflect"
	"slices"
	"testing"

	"github.com/rollcall/rollcall/registry"
)

// colour is a number whose JSON is a name.
type colour int

var colourNames = []string{"red", "green"}

func (c colour) MarshalJSON() ([]byte, error) { return json.Marshal(colourNames[c]) }

func (c *colour) UnmarshalJSON(text []byte) error {
	var name string
	err := json.Unmarshal(text, &name)
	*c = colour(slices.Index(colourNames, name))
	return err
}

// grant has a field that only its JSON carries.
type grant struct {
	Scope  string
	secret string
}

func (g grant) MarshalJSON() ([]byte, error) { return json.Marshal([2]string{g.Scope, g.secret}) }

func (g *grant) UnmarshalJSON(text []byte) error {
	return json.Unmarshal(text, &[2]*string{&g.Scope, &g.secret})
}

// opaque has no plain form.
type opaque struct{ n int }

func (o opaque) MarshalJSON() ([]byte, error)     { return json.Marshal(o.n) }
func (o *opaque) UnmarshalJSON(text []byte) error { return json.Unmarshal(text, &o.n) }

type (
	Audit struct{ By string }
	// The mark of an embedded struct depends on the length of its name.
	AnEmbeddedStructWithAVeryLongName struct{ Note string }

	order struct {
		Number int
		Audit
		AnEmbeddedStructWithAVeryLongName
	}
	flatOrder struct {
		Number   int
		By, Note string
	}
	paint      struct{ Colour colour }
	namedPaint struct{ Colour string }
)

// fixtureValues has a value in each form that format 1's fixture lacks. Where a form is
// there for a type that has changed, the value is read as such a type too.
var fixtureValues = []fixtureValue{
	valueOf("embedded", order{7, Audit{"bob"}, AnEmbeddedStructWithAVeryLongName{"rush"}}, flatOrder{7, "bob", "rush"}),
	valueOf("JSON of a field", paint{1}, namedPaint{"green"}),
	valueOf("JSON of a struct", grant{"mail", "key"}, [2]string{"mail", "key"}),
	valueOf("JSON alone", []opaque{{42}}, []int{42}),
	valueOf[uint64, any]("large number", math.MaxUint64, uint64(math.MaxUint64)),
}

type fixtureValue struct {
	name  string
	check func(*testing.T, *registry.Conversation)
}

func valueOf[Stored, Later any](name string, stored Stored, later Later) fixtureValue {
	return fixtureValue{name, func(t *testing.T, c *registry.Conversation) {
		wantAttribute(t, c, name, stored)
		wantAttribute(t, c, name, later)
	}}
}

func wantAttribute[T any](t *testing.T, c *registry.Conversation, name string, want T) {
	t.Helper()
	if got, _, err := registry.Attr[T](name).Get(c); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the attribute %q opens as %#v, %v; want %#v", name, got, err, want)
	}
}
