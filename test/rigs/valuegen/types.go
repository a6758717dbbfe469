package valuegen

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/big"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// Samples returns values of the types that generated ones are made of.
func Samples() []any {
	noon := time.Date(2026, 3, 4, 12, 0, 0, 5, time.UTC)
	huge, _ := new(big.Int).SetString("123456789012345678901234567890", 10)
	return []any{
		true, int8(-7), 300, uint64(math.MaxUint64), float32(19.99), 2.0, 0.1, "tea <é>", "12", "dGVh", "red",
		"2026-03-04T12:00:00Z", []byte{0, 255}, [2]byte{7, 8}, []int{1, 2}, []string{"a"}, map[string]int{"1": 2}, map[int]int{1: 2},
		noon, time.Second, netip.MustParseAddr("192.0.2.1"), huge, big.NewInt(5), big.NewRat(1, 3),
		json.Number("12"), json.Number("0.5"), json.RawMessage(`{"a":[1,"b"]}`), json.RawMessage(`7`),
		NewPrice("EUR", 1250), Color(1), Cents(1234), Date(noon.Truncate(24 * time.Hour)), ID{1, 2}, Level(2),
		Set{map[string]bool{"a": true, "b": true}}, Maybe{true, 3}, Settings{Theme: "dark", upper: "DARK"},
		Drawing{[]Shape{Circle{2}}}, Path{{1, 2, 3}},
	}
}

// Price has JSON methods that carry an unexported field.
type Price struct {
	Currency string
	cents    int
}

// NewPrice returns a Price.
func NewPrice(currency string, cents int) Price { return Price{currency, cents} }

type wirePrice struct {
	Currency string `json:"currency"`
	Cents    int    `json:"cents"`
}

// MarshalJSON writes an object.
func (p Price) MarshalJSON() ([]byte, error) { return json.Marshal(wirePrice{p.Currency, p.cents}) }

// UnmarshalJSON reads an object.
func (p *Price) UnmarshalJSON(data []byte) error {
	var w wirePrice
	err := json.Unmarshal(data, &w)
	*p = Price{w.Currency, w.Cents}
	return err
}

// Color is a number with a name in JSON. Its zero value is invalid.
type Color int

// MarshalJSON writes the name.
func (c Color) MarshalJSON() ([]byte, error) {
	if c != 1 {
		return nil, errors.New("no such color")
	}
	return []byte(`"red"`), nil
}

// UnmarshalJSON reads the name.
func (c *Color) UnmarshalJSON(data []byte) error {
	if string(data) != `"red"` {
		return errors.New("no such color")
	}
	*c = 1
	return nil
}

// Cents is a number that is another number in JSON.
type Cents int64

// MarshalJSON writes whole units.
func (c Cents) MarshalJSON() ([]byte, error) { return json.Marshal(float64(c) / 100) }

// UnmarshalJSON reads whole units.
func (c *Cents) UnmarshalJSON(data []byte) error {
	var units float64
	err := json.Unmarshal(data, &units)
	*c = Cents(math.Round(units * 100))
	return err
}

// Date is a time of which JSON has the day.
type Date time.Time

// MarshalJSON writes the day.
func (d Date) MarshalJSON() ([]byte, error) { return json.Marshal(time.Time(d).Format(time.DateOnly)) }

// UnmarshalJSON reads the day.
func (d *Date) UnmarshalJSON(data []byte) error {
	t, err := time.Parse(`"`+time.DateOnly+`"`, string(data))
	*d = Date(t)
	return err
}

// ID has binary and text methods, as a UUID does.
type ID [2]byte

// MarshalBinary returns the bytes.
func (id ID) MarshalBinary() ([]byte, error) { return id[:], nil }

// UnmarshalBinary takes the bytes.
func (id *ID) UnmarshalBinary(data []byte) error {
	if copy(id[:], data) != len(data) {
		return errors.New("no ID")
	}
	return nil
}

// MarshalText writes hexadecimal digits.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText reads hexadecimal digits.
func (id *ID) UnmarshalText(text []byte) error {
	data, err := hex.AppendDecode(nil, text)
	return errors.Join(err, id.UnmarshalBinary(data))
}

// Level has text methods.
type Level int

// MarshalText writes a star for each level.
func (l Level) MarshalText() ([]byte, error) { return []byte(strings.Repeat("*", int(l))), nil }

// UnmarshalText counts the stars.
func (l *Level) UnmarshalText(text []byte) error {
	*l = Level(strings.Count(string(text), "*"))
	return nil
}

// Set has JSON methods and no exported field.
type Set struct{ has map[string]bool }

// MarshalJSON writes a list.
func (s Set) MarshalJSON() ([]byte, error) { return json.Marshal(slices.Sorted(maps.Keys(s.has))) }

// UnmarshalJSON reads a list.
func (s *Set) UnmarshalJSON(data []byte) error {
	var list []string
	err := json.Unmarshal(data, &list)
	s.has = map[string]bool{}
	for _, name := range list {
		s.has[name] = true
	}
	return err
}

// Maybe is a number or null in JSON.
type Maybe struct {
	Valid bool
	N     int
}

// MarshalJSON writes the number, if there is one.
func (m Maybe) MarshalJSON() ([]byte, error) {
	if !m.Valid {
		return []byte("null"), nil
	}
	return json.Marshal(m.N)
}

// UnmarshalJSON reads the number, if there is one.
func (m *Maybe) UnmarshalJSON(data []byte) error {
	m.Valid = string(data) != "null"
	return json.Unmarshal(data, &m.N)
}

// Settings has only UnmarshalJSON.
type Settings struct {
	Theme string
	upper string
}

// UnmarshalJSON derives the unexported field.
func (s *Settings) UnmarshalJSON(data []byte) error {
	type bare Settings
	err := json.Unmarshal(data, (*bare)(s))
	s.upper = strings.ToUpper(s.Theme)
	return err
}

// Shape is an interface that only a Drawing can decode.
type Shape interface{ isShape() }

// Circle is a Shape.
type Circle struct{ Radius int }

func (Circle) isShape() {}

// MarshalJSON adds the kind.
func (c Circle) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"Kind":"circle","Radius":%d}`, c.Radius), nil
}

// Drawing holds interfaces.
type Drawing struct{ Shapes []Shape }

// UnmarshalJSON passes over the shapes whose kind it does not know.
func (d *Drawing) UnmarshalJSON(data []byte) error {
	var w struct {
		Shapes []struct {
			Kind   string
			Radius int
		}
	}
	err := json.Unmarshal(data, &w)
	for _, s := range w.Shapes {
		if s.Kind == "circle" {
			d.Shapes = append(d.Shapes, Circle{s.Radius})
		}
	}
	return err
}

// Path is a slice whose JSON methods carry an unexported field of its elements.
type Path []point

type point struct{ X, Y, z int }

// MarshalJSON writes triples.
func (p Path) MarshalJSON() ([]byte, error) {
	var triples [][3]int
	for _, at := range p {
		triples = append(triples, [3]int{at.X, at.Y, at.z})
	}
	return json.Marshal(triples)
}

// UnmarshalJSON reads triples.
func (p *Path) UnmarshalJSON(data []byte) error {
	var triples [][3]int
	err := json.Unmarshal(data, &triples)
	for _, at := range triples {
		*p = append(*p, point{at[0], at[1], at[2]})
	}
	return err
}
