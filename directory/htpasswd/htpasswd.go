package htpasswd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"golang.org/x/crypto/bcrypt"

	"github.com/rollcall/rollcall/identity"
)

// Config names the files. Each may hold up to 32 MiB.
type Config struct {
	// PasswordFile has a line "name:hash" for each user. Required.
	PasswordFile string
	// GroupFile has lines "group: name name ...". Default: no groups.
	GroupFile string
	// Logger hears of bad lines that appear after Open, and of group members who
	// are not users. Default: slog.Default().
	Logger *slog.Logger
}

// Directory reads the files at each login. It is safe for concurrent use and
// has nothing to close.
type Directory struct {
	users   *file[users]
	groups  *file[groups] // nil without a group file
	compare func(hash, password []byte) error
}

// Open reads the files and refuses any bad line, with its number and the cause.
//
// A line that goes bad later is logged and grants nothing, so that one slip does
// not lock everyone out. A file that can no longer be read is an outage.
func Open(cfg Config) (*Directory, error) {
	if cfg.PasswordFile == "" {
		return nil, errors.New("htpasswd: Config.PasswordFile is empty")
	}
	logger := cmp.Or(cfg.Logger, slog.Default())
	d := &Directory{compare: bcrypt.CompareHashAndPassword}
	var err error
	if d.users, err = openFile(cfg.PasswordFile, parseUsers, logger, d.warn); err != nil {
		return nil, err
	}
	if cfg.GroupFile != "" {
		if d.groups, err = openFile(cfg.GroupFile, parseGroups, logger, d.warn); err != nil {
			return nil, err
		}
	}
	d.warn()
	return d, nil
}

// warn logs what is allowed but probably not meant.
func (d *Directory) warn() {
	known := d.users.last().byName
	if len(known) == 0 {
		d.users.logger.Warn("htpasswd: no users, so nobody can log in", "file", d.users.path)
	}
	if d.groups == nil {
		return
	}
	var strangers []string
	for name := range d.groups.last() {
		if _, ok := known[name]; !ok {
			strangers = append(strangers, name)
		}
	}
	if len(strangers) > 0 {
		slices.Sort(strangers)
		d.groups.logger.Warn("htpasswd: group members are not in the password file; names match exactly",
			"file", d.groups.path, "count", len(strangers), "names", strangers[:min(len(strangers), maxReported)])
	}
}

// FindUser returns the user whose name is exactly name.
func (d *Directory) FindUser(ctx context.Context, name string) (identity.User, error) {
	all, err := d.users.current(ctx)
	if err != nil {
		return identity.User{}, err
	}
	user, ok := all.byName[name]
	if !ok {
		return identity.User{}, identity.ErrUnknownUser
	}
	return user, nil
}

// CheckPassword reports whether password matches the user's hash; bcrypt looks
// at its first 72 bytes. Every failure costs as much as the file's dearest hash.
func (d *Directory) CheckPassword(_ context.Context, user identity.User, password identity.Password) (bool, error) {
	secret := []byte(password.Reveal())
	dearest := d.users.last().maxCost
	cost, err := bcrypt.Cost([]byte(user.Record))
	if err != nil {
		_ = d.compare(decoy(dearest), secret)
		return false, nil
	}
	if d.compare([]byte(user.Record), secret) == nil {
		return true, nil
	}
	// Each step of cost doubles the work, so these add up to what is missing.
	for ; cost < dearest; cost++ {
		_ = d.compare(decoy(cost), secret)
	}
	return false, nil
}

// decoy returns a well-formed hash of the given cost, with salt and digest zero.
func decoy(cost int) []byte {
	return append(fmt.Appendf(nil, "$2y$%02d$", cost), slices.Repeat([]byte{'.'}, 53)...)
}

// Memberships returns a membership of type "member" for each of the user's
// groups. A group's name gains a leading "/" if it has none.
func (d *Directory) Memberships(ctx context.Context, user identity.User) ([]identity.Membership, error) {
	if d.groups == nil {
		return nil, nil
	}
	all, err := d.groups.current(ctx)
	if err != nil {
		return nil, err
	}
	var memberships []identity.Membership
	for _, group := range slices.Compact(slices.Sorted(slices.Values(all[user.ID]))) {
		memberships = append(memberships, identity.Membership{Type: "member", Group: group})
	}
	return memberships, nil
}
