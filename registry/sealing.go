package registry

import (
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
)

// seal returns the stored form of value, which is never empty.
func (c *core) seal(value []byte, at format.Place) string {
	if c.cfg.KeyRing == nil {
		return format.Mark(value, false)
	}
	return format.Mark(c.cfg.KeyRing.Seal(value, at.Binding()), true)
}

func (c *core) open(stored string, at format.Place) ([]byte, error) {
	switch value, sealed, err := format.Unmark(stored); {
	case sealed && c.cfg.KeyRing == nil:
		return nil, errors.New("it is encrypted, and Config.KeyRing is not set")
	case sealed:
		return c.cfg.KeyRing.Open(value, at.Binding())
	case err == nil && c.cfg.KeyRing != nil && !c.cfg.InsecureAcceptUnencrypted:
		return nil, errors.New("it is not encrypted; see Config.InsecureAcceptUnencrypted")
	default:
		return value, err
	}
}

func (c *core) sealSubject(s identity.Subject, to format.Ref) (stored format.Subject) {
	if packed := format.PackSubject(s); packed != nil {
		stored.Current = c.seal(packed, to.Subject())
	}
	if packed := format.PackSuperseded(s); packed != nil {
		stored.Superseded = c.seal(packed, to.Superseded())
	}
	return stored
}

func (c *core) openSubject(r *format.Record) (subject identity.Subject, err error) {
	stored := r.Subject()
	if stored.Current == "" {
		return subject, nil
	}
	packed, err := c.open(stored.Current, r.Ref().Subject())
	if err == nil {
		subject, err = format.UnpackSubject(string(packed))
	}
	if err == nil && stored.Superseded != "" {
		if packed, err = c.open(stored.Superseded, r.Ref().Superseded()); err == nil {
			subject.Superseded, err = format.UnpackSuperseded(string(packed))
		}
	}
	switch {
	case errors.Is(err, ErrDamaged):
		return subject, fmt.Errorf("rollcall: the Subject of conversation %s: %w", r.Ref().ID, err)
	case err != nil:
		return subject, fmt.Errorf("%w of conversation %s: %w", ErrSealed, r.Ref().ID, err)
	}
	return subject, nil
}
