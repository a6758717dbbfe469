package ldap_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/rollcall/rollcall/directory/ldap"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/slapdtest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func configFor(s *slapdtest.Server) ldap.Config {
	return ldap.Config{
		URL: s.URL, TLS: s.TLS, Timeout: testenv.Patience,
		BindDN: slapdtest.BindDN, BindPassword: identity.NewPassword(slapdtest.BindPassword),
		UserBaseDN: slapdtest.UserBaseDN, GroupBaseDN: slapdtest.GroupBaseDN,
	}
}

func open(t *testing.T, cfg ldap.Config) identity.DirectoryAuthenticator {
	t.Helper()
	dir, err := ldap.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return identity.DirectoryAuthenticator{Directory: dir}
}

func validate(ctx context.Context, auth identity.Authenticator, name, password string) (string, error) {
	return auth.ValidateUser(ctx, identity.Username(name), identity.NewPassword(password))
}

func userDN(uid string) string { return "uid=" + goldap.EscapeDN(uid) + "," + slapdtest.UserBaseDN }

// person is an entry whose password is "secret".
func person(uid string, more ...string) string {
	return strings.Join(append([]string{
		"dn: " + userDN(uid), "objectClass: inetOrgPerson", "uid: " + uid, "cn: x", "sn: x", "userPassword: secret",
	}, more...), "\n")
}

func group(name string, uids ...string) string {
	entry := fmt.Sprintf("dn: cn=%s,%s\nobjectClass: groupOfNames\ncn: %s", goldap.EscapeDN(name), slapdtest.GroupBaseDN, name)
	for _, uid := range uids {
		entry += "\nmember: " + userDN(uid)
	}
	return entry
}

const oddName = `o'b(r)*i\en, {id} é`

func TestLoginGivesTheDirectorysSpellingOrARefusal(t *testing.T) {
	s := slapdtest.Start(t,
		person(oddName),
		person("zed", "uid: ann"),
		person("squatter", "mail: alice"),
		person("twin1", "mail: twins@example.org"), person("twin2", "mail: twins@example.org"), person("twin3", "mail: twins@example.org"),
		strings.Replace(person("keyless"), "\nuserPassword: secret", "", 1),
	)
	cfg := configFor(s)
	cfg.LoginAttributes = []string{"mail"}
	auth := open(t, cfg)
	for _, c := range []struct {
		what, name, password, id string
		err                      error
	}{
		{"plain", "alice", "alice-secret", "alice", nil},
		{"upper case", "ADMIN", "admin-secret", "Admin", nil},
		{"lower case", "admin", "admin-secret", "Admin", nil},
		{"spaces", " admin ", "admin-secret", "Admin", nil},
		{"mail", "Alice@Example.org", "alice-secret", "alice", nil},
		{"second uid", "ann", "secret", "zed", nil},
		{"filter characters in a real name", oddName, "secret", oddName, nil},
		{"decomposed", strings.Replace(oddName, "é", "e\u0301", 1), "secret", oddName, nil},
		{"an alias does not shadow an ID", "alice", "secret", "", identity.ErrInvalidCredentials},
		{"wrong password", "alice", "admin-secret", "", identity.ErrInvalidCredentials},
		{"unknown", "nobody", "secret", "", identity.ErrInvalidCredentials},
		{"no password stored", "keyless", "secret", "", identity.ErrInvalidCredentials},
		{"outside UserBaseDN", "searcher", slapdtest.BindPassword, "", identity.ErrInvalidCredentials},
		{"wildcard", "ali*", "alice-secret", "", identity.ErrInvalidCredentials},
		{"parentheses", "x)(uid=alice", "alice-secret", "", identity.ErrInvalidCredentials},
		{"backslash", `\61lice`, "alice-secret", "", identity.ErrInvalidCredentials},
		{"NUL", "alice\x00", "alice-secret", "", identity.ErrInvalidCredentials},
		{"not UTF-8", "alice\xff", "alice-secret", "", identity.ErrInvalidCredentials},
		{"huge name", strings.Repeat("a", 1<<20), "secret", "", identity.ErrInvalidCredentials},
		{"huge password", "alice", strings.Repeat("a", 1<<20), "", identity.ErrInvalidCredentials},
		{"ambiguous", "twins@example.org", "secret", "", identity.ErrUnavailable},
	} {
		if id, err := validate(t.Context(), auth, c.name, c.password); id != c.id || !errors.Is(err, c.err) {
			t.Errorf("%s: got %q, %v; want %q, %v", c.what, id, err, c.id, c.err)
		}
	}

	cfg.UserFilter = "(mail=*)"
	if _, err := validate(t.Context(), open(t, cfg), "admin", "admin-secret"); !errors.Is(err, identity.ErrInvalidCredentials) {
		t.Errorf("outside UserFilter: %v", err)
	}
	cfg.IDAttribute = "employeeNumber"
	if _, err := validate(t.Context(), open(t, cfg), "alice@example.org", "alice-secret"); err == nil || !strings.Contains(err.Error(), "no readable employeeNumber") {
		t.Errorf("entry without an ID: %v", err)
	}
}

func TestEmptyPasswordIsRefusedThoughTheServerWouldAcceptIt(t *testing.T) {
	s := slapdtest.Start(t)
	conn, err := goldap.DialURL(s.URL)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	if err := conn.UnauthenticatedBind(userDN("alice")); err != nil {
		t.Fatalf("the server should accept an empty password: %v", err)
	}
	dir := open(t, configFor(s)).Directory
	alice, err := dir.FindUser(t.Context(), "alice")
	if err != nil {
		t.Fatal(err)
	}
	if ok, err := dir.CheckPassword(t.Context(), alice, identity.Password{}); ok || err != nil {
		t.Errorf("got %v, %v", ok, err)
	}
}

func TestUnknownUserCostsTheSameOperationsAsAWrongPassword(t *testing.T) {
	s := slapdtest.Start(t)
	cfg := configFor(s)
	cfg.LoginAttributes = []string{"mail"}
	cfg.DecoyDN = userDN("Admin")
	auth := open(t, cfg)
	operations := func(name, lastBind string) (searches, binds int) {
		from := len(s.Output())
		// The decoy's own password must not let an unknown user in.
		if _, err := validate(t.Context(), auth, name, "admin-secret"); !errors.Is(err, identity.ErrInvalidCredentials) {
			t.Fatalf("%s: %v", name, err)
		}
		testenv.Eventually(t, "the bind in slapd's log", func() bool {
			return strings.Contains(s.Output()[from:], `BIND dn="`+lastBind+`" method`)
		})
		log := s.Output()[from:]
		return strings.Count(log, "SRCH base="), strings.Count(log, " method=128")
	}
	for name, lastBind := range map[string]string{"alice": userDN("alice"), "nobody": cfg.DecoyDN} {
		if searches, binds := operations(name, lastBind); searches != 3 || binds != 2 {
			t.Errorf("%s: %d searches and %d binds, want 3 and 2", name, searches, binds)
		}
	}
}

func TestDisabledAccounts(t *testing.T) {
	s := slapdtest.Start(t, person("locked", "pwdAccountLockedTime: 000001010000Z"), person("gone", "employeeType: left"))
	cfg := configFor(s)
	auth := open(t, cfg)
	if _, err := auth.CreateIdentity(t.Context(), "locked"); !errors.Is(err, identity.ErrDisabled) {
		t.Errorf("identity of a locked account: %v", err)
	}
	// slapd does not say whether a locked account's password was right.
	if _, err := validate(t.Context(), auth, "locked", "secret"); !errors.Is(err, identity.ErrInvalidCredentials) {
		t.Errorf("login of a locked account: %v", err)
	}

	cfg.DisabledFilter = "(employeeType=left)"
	auth = open(t, cfg)
	if _, err := validate(t.Context(), auth, "gone", "secret"); !errors.Is(err, identity.ErrDisabled) {
		t.Errorf("right password: %v", err)
	}
	if _, err := validate(t.Context(), auth, "gone", "wrong"); !errors.Is(err, identity.ErrInvalidCredentials) {
		t.Errorf("wrong password: %v", err)
	}
}

func TestGroupsBecomeMemberships(t *testing.T) {
	entries := []string{person(oddName), person("busy"), person("busier"), group("admin/x", oddName)}
	for i := range 600 {
		entries = append(entries, group(fmt.Sprint("g", i), "busy", "busier"))
	}
	for i := range 200 {
		entries = append(entries, group(fmt.Sprint("h", i), "busier"))
	}
	cfg := configFor(slapdtest.Start(t, entries...))
	auth := open(t, cfg)
	auth.Roles = identity.GroupRoles{Parent: "platform"}
	for name, want := range map[string]string{
		"alice": "[member:/platform/users member:/staff] [staff users]",
		"ADMIN": "[member:/admin member:/platform/users] [admin users]",
		oddName: "[member:/admin%2Fx] [admin%2Fx]",
	} {
		who, err := auth.CreateIdentity(t.Context(), name)
		if got := fmt.Sprint(who.Memberships, who.Roles); err != nil || got != want {
			t.Errorf("%s: got %s, %v; want %s", name, got, err, want)
		}
	}
	if who, err := auth.CreateIdentity(t.Context(), "busy"); err != nil || len(who.Memberships) != 600 {
		t.Errorf("two pages: %d memberships, %v", len(who.Memberships), err)
	}
	if _, err := auth.CreateIdentity(t.Context(), "busier"); !errors.Is(err, identity.ErrUnavailable) {
		t.Errorf("a list cut short by the server: %v", err)
	}

	cfg.GroupFilter = "(memberUid={id})"
	if who, err := open(t, cfg).CreateIdentity(t.Context(), "alice"); err != nil || !slices.Equal(who.Roles, []string{"staff"}) {
		t.Errorf("own filter: %v, %v", who, err)
	}
	cfg.GroupBaseDN = ""
	if who, err := open(t, cfg).CreateIdentity(t.Context(), "alice"); err != nil || who.Memberships != nil {
		t.Errorf("no GroupBaseDN: %v, %v", who, err)
	}
}

func TestThePOSIXPrimaryGroupIsAnOption(t *testing.T) {
	posix := func(uid, gid string) string {
		entry := person(uid, "uidNumber: 1000", "gidNumber: "+gid, "homeDirectory: /home/x")
		return strings.Replace(entry, "objectClass:", "objectClass: posixAccount\nobjectClass:", 1)
	}
	cfg := configFor(slapdtest.Start(t, posix("pat", "50"), posix("both", "50"), posix("stray", "51"), group("night", "both")))
	if who, err := open(t, cfg).CreateIdentity(t.Context(), "pat"); err != nil || who.Memberships != nil {
		t.Errorf("by default: %v, %v", who, err)
	}
	// With this base, the users' own entries, which have a gidNumber too, are in reach.
	cfg.PrimaryGroup, cfg.GroupBaseDN = true, "dc=example,dc=org"
	for name, want := range map[string]string{
		"pat": "[member:/groups/staff]", "both": "[member:/groups/night member:/groups/staff]", "stray": "[]",
		"alice": "[member:/groups/platform/users member:/groups/staff]",
	} {
		who, err := open(t, cfg).CreateIdentity(t.Context(), name)
		if got := fmt.Sprint(who.Memberships); err != nil || got != want {
			t.Errorf("%s: got %s, %v; want %s", name, got, err, want)
		}
	}
}
