package htpasswd

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var passwords = map[string]string{"alice": "alice-secret", "bob": "bob-secret", "Zoë Müller": "pässword one"}

func fixture(name string) string {
	return string(assert.Must(os.ReadFile(filepath.Join("testdata", name))))
}

// bcryptOf returns a well-formed hash that no password matches.
func bcryptOf(cost int) string { return fmt.Sprintf("$2y$%02d$%s", cost, strings.Repeat(".", 53)) }

func write(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Error(err)
	}
}

func files(t *testing.T, users, groups string) Config {
	dir := t.TempDir()
	cfg := Config{PasswordFile: filepath.Join(dir, "users"), GroupFile: filepath.Join(dir, "groups")}
	write(t, cfg.PasswordFile, users)
	write(t, cfg.GroupFile, groups)
	return cfg
}

func runHtpasswd(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.Command(testenv.Program(t, "htpasswd"), args...).CombinedOutput(); err != nil {
		t.Fatalf("htpasswd: %v\n%s", err, out)
	}
}

func expect(t *testing.T, d *Directory, name, password string, want error) {
	t.Helper()
	auth := identity.DirectoryAuthenticator{Directory: d}
	id, err := auth.ValidateUser(t.Context(), identity.Username(name), identity.NewPassword(password))
	if !errors.Is(err, want) || (err == nil && id != name) {
		t.Errorf("login of %q: got %q, %v; want %v", name, id, err, want)
	}
}

func TestTheRealHtpasswdsChangesApplyAtTheNextLogin(t *testing.T) {
	cfg := files(t, "", "")
	d := assert.Must(Open(cfg))
	expect(t, d, "alice", "first", identity.ErrInvalidCredentials)

	long := strings.Repeat("é:", 40) // past bcrypt's 72 bytes
	runHtpasswd(t, "-bB", cfg.PasswordFile, "alice", "first")
	runHtpasswd(t, "-bB", "-C", "6", cfg.PasswordFile, "bob", long)
	expect(t, d, "alice", "first", nil)
	expect(t, d, "ALICE", "first", identity.ErrInvalidCredentials)
	expect(t, d, "bob", long, nil)

	// A new password leaves the size as it was, and here the time too.
	modified := assert.Must(os.Stat(cfg.PasswordFile)).ModTime()
	runHtpasswd(t, "-bB", cfg.PasswordFile, "alice", "second")
	if err := os.Chtimes(cfg.PasswordFile, modified, modified); err != nil {
		t.Fatal(err)
	}
	expect(t, d, "alice", "first", identity.ErrInvalidCredentials)
	expect(t, d, "alice", "second", nil)

	runHtpasswd(t, "-D", cfg.PasswordFile, "bob")
	expect(t, d, "bob", long, identity.ErrInvalidCredentials)
}

func TestTheRealHtpasswdsSaltedSchemesLogInWithOneWarning(t *testing.T) {
	var log testenv.Log
	cfg := files(t, "", "admin: default")
	cfg.Logger = log.Logger()
	longest := strings.Repeat("é:", 85) // the tool takes 255 bytes
	runHtpasswd(t, "-cb", cfg.PasswordFile, "default", longest)
	names := []string{"default"}
	for _, flags := range []string{"-m", "-2", "-5", "-2 -r 1000", "-5 -r 5000", "-B"} {
		name := "with" + flags
		runHtpasswd(t, append(strings.Fields(flags), "-b", cfg.PasswordFile, name, longest)...)
		names = append(names, name)
	}
	d, err := Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range names {
		expect(t, d, name, longest, nil)
	}
	for _, name := range []string{"default", "with-2 -r 1000", "with-5"} {
		expect(t, d, name, "wrong", identity.ErrInvalidCredentials)
	}
	expect(t, d, "with-B", strings.Repeat(longest, 100), nil)

	write(t, cfg.PasswordFile, strings.Replace(string(assert.Must(os.ReadFile(cfg.PasswordFile))), "default:", "default:!", 1))
	expect(t, d, "default", longest, identity.ErrDisabled)
	if log.Count("WARN") != 1 || !log.Contains("prefer bcrypt") || !log.Contains("count=6") || log.Contains("with-B") {
		t.Errorf("want one warning, got:\n%s", log.String())
	}
}

func TestAShortSaltLogsIn(t *testing.T) {
	// From: openssl passwd -5 -salt 'rounds=1000$short' secret
	d, err := Open(files(t, "alice:$5$rounds=1000$short$5tqpBKuMXiyOh7zjcqfE5xf4ihzI5OkLurBxtQ/FlU0", ""))
	if err != nil {
		t.Fatal(err)
	}
	expect(t, d, "alice", "secret", nil)
}

func TestTheRealHtpasswdsOtherSchemesAreNamed(t *testing.T) {
	for flag, scheme := range map[string]string{"s": "SHA-1", "d": "DES crypt", "p": "plain text"} {
		cfg := files(t, fixture("users"), "")
		runHtpasswd(t, "-b"+flag, cfg.PasswordFile, "carol", "hunter2")
		_, err := Open(cfg)
		for _, want := range []string{cfg.PasswordFile, `line 4: user "carol"`, scheme, "htpasswd -B"} {
			if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("-%s: want %q and no password in: %v", flag, want, err)
			}
		}
	}
}

func TestALineThatGoesBadLocksOutOnlyItsUser(t *testing.T) {
	cfg := files(t, fixture("users"), "")
	var log testenv.Log
	cfg.Logger = log.Logger()
	d := assert.Must(Open(cfg))
	write(t, cfg.PasswordFile, strings.Replace(fixture("users"), "bob:", "bob:hunter2:", 1))
	expect(t, d, "bob", "bob-secret", identity.ErrInvalidCredentials)
	expect(t, d, "bob", "hunter2", identity.ErrInvalidCredentials)
	expect(t, d, "alice", "alice-secret", nil)
	if log.Count("line 3") != 1 || log.Contains("hunter2") {
		t.Errorf("want one report with no password, got:\n%s", log.String())
	}
}

func TestAMissingFileIsAnOutageUntilItIsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := files(t, fixture("users"), fixture("groups"))
		d := assert.Must(Open(cfg))
		if err := errors.Join(os.Remove(cfg.PasswordFile), os.Remove(cfg.GroupFile)); err != nil {
			t.Fatal(err)
		}
		expect(t, d, "alice", "alice-secret", identity.ErrUnavailable)
		if _, err := Open(cfg); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("Open: %v", err)
		}
		write(t, cfg.PasswordFile, fixture("users"))
		expect(t, d, "alice", "alice-secret", nil)

		alice := identity.User{ID: "alice"}
		if _, err := d.Memberships(t.Context(), alice); !errors.Is(err, identity.ErrUnavailable) {
			t.Errorf("no group file: %v", err)
		}
		write(t, cfg.GroupFile, "night: alice")
		if got := fmt.Sprint(d.Memberships(t.Context(), alice)); got != "[member:/night] <nil>" {
			t.Errorf("new group file: %s", got)
		}
	})
}

func TestAHalfWrittenFileIsNotBelieved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := files(t, fixture("users"), "admin: bobby")
		d := assert.Must(Open(cfg))

		write(t, cfg.PasswordFile, "")
		time.AfterFunc(200*time.Millisecond, func() { write(t, cfg.PasswordFile, fixture("users")) })
		expect(t, d, "bob", "bob-secret", nil)

		write(t, cfg.GroupFile, "admin: bob")
		time.AfterFunc(20*time.Millisecond, func() { write(t, cfg.GroupFile, "admin: bobby alice") })
		if got, err := d.Memberships(t.Context(), identity.User{ID: "bob"}); got != nil || err != nil {
			t.Errorf("bob got %v, %v", got, err)
		}
	})
}
