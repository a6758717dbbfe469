package htpasswd

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestFilesAsPeopleSaveThemReadLikeCleanOnes(t *testing.T) {
	replace := func(from, to string) func(string) string {
		return func(s string) string { return strings.ReplaceAll(s, from, to) }
	}
	wide := func(order binary.ByteOrder) func(string) string {
		return func(s string) string {
			return string(assert.Must(binary.Append(nil, order, utf16.Encode([]rune("\uFEFF"+s)))))
		}
	}
	for what, save := range map[string]func(string) string{
		"clean":             func(s string) string { return s },
		"BOM":               func(s string) string { return "\uFEFF" + s },
		"joined with BOMs":  replace("\n", "\n\uFEFF"),
		"CRLF":              replace("\n", "\r\n"),
		"CR":                replace("\n", "\r"),
		"blank lines":       replace("\n", "\n \n\n"),
		"comments":          replace("\n", "\n  # caf\xe9: bob C:\\\n"),
		"trailing comments": replace("\n", " # not bob\n"),
		"trailing spaces":   replace("\n", " \t\u00a0\n"),
		"indented":          replace("\n", "\n\t"),
		"spaced colon":      replace(":", " : "),
		"continued":         replace(":", ":\\\n  "),
		"single quotes":     replace(`"`, "'"),
		"no last newline":   strings.TrimSpace,
		"decomposed":        strings.NewReplacer("Zoë Müller\"", "Zoe\u0308 Mu\u0308ller\"").Replace,
		"UTF-16LE":          wide(binary.LittleEndian),
		"UTF-16BE":          wide(binary.BigEndian),
	} {
		t.Run(what, func(t *testing.T) {
			d, err := Open(files(t, save(fixture("users")), save(fixture("groups"))))
			if err != nil {
				t.Fatal(err)
			}
			for name, password := range passwords {
				expect(t, d, name, password, nil)
				want := "[member:/platform/users]"
				if name == "alice" {
					want = "[member:/admin member:/platform/users]"
				}
				if got := fmt.Sprint(assert.Must(d.Memberships(t.Context(), identity.User{ID: name}))); got != want {
					t.Errorf("%s: got %s, want %s", name, got, want)
				}
			}
		})
	}
}

func TestABadLineIsRefusedWithItsNumberAndCause(t *testing.T) {
	hash := bcryptOf(4)
	for _, c := range []struct{ users, groups, want string }{
		{"# c\n\nalice hunter2", "", "users: line 3: no colon"},
		{":" + hash, "", "line 1: a name is empty"},
		{`alice:"` + hash + `"`, "", "must not be in quotes"},
		{"alice:", "", "there is no hash"},
		{"alice:" + hash[:59], "", "damaged"},
		{"alice:" + bcryptOf(3), "", "cost is outside 4 to 31"},
		{"alice:$2x" + hash[3:], "", "$2x$"},
		{"alice:$argon2id$v=19$x", "", "Argon2"},
		{"alice:realm:" + strings.Repeat("a", 32), "", "htdigest"},
		{"alice:" + hash + "\r\nalice:" + hash, "", `line 2: user "alice" is listed twice`},
		{"zo\xeb:" + hash, "", "save the file as UTF-8"},
		{"al\x1bice:" + hash, "", "line 1: a name holds the control character U+001B; remove it"},
		{"al\tice:" + hash, "", "the control character U+0009"},
		{"alice:" + hash + "\x7f", "", `user "alice": the hash holds the control character U+007F`},
		{"alice:" + hash + "\n\x00\x00", "", "line 2: no colon, and the control character U+0000"},
		{"a\x00:\x00", "", "save the file as UTF-8"},
		{"", "ad\x01min: alice", "groups: line 1: a name holds the control character U+0001"},
		{"", "admin: \"al\u009bice\"", "the control character U+009B"},
		{"j\u00f6rg:" + hash + "\njo\u0308rg:" + hash, "", `listed twice, as "j\u00f6rg" and "jo\u0308rg"`},
		{"alice:$apr1$salt$short", "", "Apache MD5 (apr1) hash is damaged"},
		{"alice:$$6$$salt$$" + strings.Repeat("a", 86), "", "SHA-512-crypt hash is damaged"},
		{"alice:$5$rounds=5000$" + strings.Repeat("a", 43), "", "SHA-256-crypt hash is damaged"},
		{"alice:$5$rounds=999$salt$" + strings.Repeat("a", 43), "", "outside 1,000 to 5,000,000"},
		{"alice:$5$rounds=5000001$salt$" + strings.Repeat("a", 43), "", "outside 1,000 to 5,000,000"},
		{"alice:$5$rounds=99999999999999999999$salt$" + strings.Repeat("a", 43), "", "outside 1,000 to 5,000,000"},
		{"alice:*0", "", "failure to hash"},
		{strings.Repeat("x\n", 25), "", "and 15 more"},
		{"", "admin alice", "groups: line 1: no colon"},
		{"", "a: \\\n b\nadmin: alice, bob", "line 3: separate names with spaces"},
		{"", "admin: alice staff: bob", "separate names with spaces"},
		{"", `admin: "alice`, "a quote is not closed"},
	} {
		_, err := Open(files(t, c.users, c.groups))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("want %q and no password, got %v", c.want, err)
		}
	}
}

func TestComposedAndDecomposedNamesAreOneUser(t *testing.T) {
	spellings := []string{"j\u00f6rg", "jo\u0308rg"}
	_, hash, _ := strings.Cut(strings.Fields(fixture("users"))[0], ":")
	for _, inUsers := range spellings {
		for _, inGroups := range spellings {
			var log testenv.Log
			cfg := files(t, inUsers+":"+hash, "admin: "+inGroups)
			cfg.Logger = log.Logger()
			auth := identity.DirectoryAuthenticator{Directory: assert.Must(Open(cfg))}
			for _, typed := range spellings {
				// Conversations that are already stored have the password file's spelling.
				id, err := auth.ValidateUser(t.Context(), identity.Username(typed), identity.NewPassword("alice-secret"))
				who, _ := auth.CreateIdentity(t.Context(), typed)
				if err != nil || id != inUsers || who.UserID != inUsers || !who.HasRole("admin") || log.String() != "" {
					t.Errorf("%+q in users, %+q in groups, %+q typed: %+q, %v, %v\n%s", inUsers, inGroups, typed, id, who, err, log.String())
				}
			}
		}
	}
}

func TestADecomposedGroupIsGrantedInBothSpellings(t *testing.T) {
	auth := identity.DirectoryAuthenticator{Directory: assert.Must(Open(files(t, fixture("users"), "bu\u0308ro: alice")))}
	if who := assert.Must(auth.CreateIdentity(t.Context(), "alice")); !who.HasRole("b\u00fcro") || !who.HasRole("bu\u0308ro") {
		t.Errorf("roles %+q", who.Roles)
	}
}

func TestAMisspelledMemberAndAnEmptyFileAreWarnedOf(t *testing.T) {
	var log testenv.Log
	cfg := files(t, fixture("users"), "admin: Alice bob")
	cfg.Logger = log.Logger()
	d := assert.Must(Open(cfg))
	if log.Count("WARN") != 1 || !log.Contains("names=[Alice]") {
		t.Errorf("at Open:\n%s", log.String())
	}
	write(t, cfg.PasswordFile, "# nobody")
	expect(t, d, "alice", "alice-secret", identity.ErrInvalidCredentials)
	if !log.Contains("no users") {
		t.Errorf("after a change:\n%s", log.String())
	}
	write(t, cfg.GroupFile, "")
	if assert.Must(Open(cfg)); !log.Contains("no group has a member") {
		t.Errorf("with an empty group file:\n%s", log.String())
	}
}

func TestSizeIsLimited(t *testing.T) {
	cfg := files(t, "", "")
	if err := os.Truncate(cfg.PasswordFile, maxFileSize+1); err != nil {
		t.Fatal(err)
	}
	if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), "32 MiB") {
		t.Error(err)
	}
}

func FuzzFiles(f *testing.F) {
	f.Add([]byte(fixture("users")))
	f.Add([]byte(fixture("groups")))
	f.Add([]byte("\xff\xfea\x00:\x00\\\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		all, _ := parseUsers(data)
		for name, user := range all.byName {
			if _, err := parseHash(user.Record); name == "" || keyOf(user.ID) != name || err != nil {
				t.Errorf("accepted %q as %+v", name, user)
			}
		}
		byUser, _ := parseGroups(data)
		if paths, ok := byUser[""]; ok {
			t.Errorf("the empty name is in %q", paths)
		}
	})
}
