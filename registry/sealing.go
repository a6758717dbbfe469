package registry

import (
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
)

// seal returns the stored form of value, which is never empty.
func (c *core) seal(value []byte, at record.Place) string {
	if c.cfg.KeyRing == nil {
		return record.Mark(value, false)
	}
	return record.Mark(c.cfg.KeyRing.Seal(value, at.Binding()), true)
}

func (c *core) open(stored string, at record.Place) ([]byte, error) {
	switch value, sealed, err := record.Unmark(stored); {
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

func (c *core) sealSubject(s identity.Subject, to record.Ref) (stored record.Subject) {
	if packed := record.PackSubject(s); packed != nil {
		stored.Current = c.seal(packed, to.Subject())
	}
	if packed := record.PackSuperseded(s); packed != nil {
		stored.Superseded = c.seal(packed, to.Superseded())
	}
	return stored
}

func (c *core) openSubject(r *record.Head) (subject identity.Subject, err error) {
	stored := r.Subject
	if stored.Current == "" {
		return subject, nil
	}
	packed, err := c.open(stored.Current, r.Ref().Subject())
	if err == nil {
		subject, err = record.UnpackSubject(string(packed))
	}
	if err == nil && stored.Superseded != "" {
		if packed, err = c.open(stored.Superseded, r.Ref().Superseded()); err == nil {
			subject.Superseded, err = record.UnpackSuperseded(string(packed))
		}
	}
	switch {
	case errors.Is(err, ErrDamaged):
		return subject, fmt.Errorf("rollcall: the Subject of conversation %s: %w", r.ID, err)
	case err != nil:
		return subject, fmt.Errorf("%w of conversation %s: %w", ErrSealed, r.ID, err)
	}
	return subject, nil
}
