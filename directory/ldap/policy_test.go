package ldap_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/slapdtest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	past, future = "20200101000000Z", "29990101000000Z"
	lockedOnce   = "pwdAccountLockedTime: " + past
)

func policyDN(name string) string { return "cn=" + name + ",dc=example,dc=org" }

func policy(name string, rules ...string) string {
	return strings.Join(append([]string{
		"dn: " + policyDN(name), "objectClass: device", "objectClass: pwdPolicy", "cn: " + name, "pwdAttribute: userPassword",
	}, rules...), "\n")
}

func under(policy string) string { return "pwdPolicySubentry: " + policyDN(policy) }

// wantOpen holds CreateIdentity to what slapd itself makes of each user's password.
func wantOpen(t *testing.T, auth identity.Authenticator, want map[string]bool) {
	t.Helper()
	for name, isOpen := range want {
		var wantIdentity, wantLogin error
		if !isOpen {
			wantIdentity, wantLogin = identity.ErrDisabled, identity.ErrInvalidCredentials
		}
		if _, err := auth.CreateIdentity(t.Context(), name); !errors.Is(err, wantIdentity) {
			t.Errorf("identity of %s: got %v, want %v", name, err, wantIdentity)
		}
		if _, err := validate(t.Context(), auth, name, "secret"); !errors.Is(err, wantLogin) {
			t.Errorf("login of %s: got %v, want %v", name, err, wantLogin)
		}
	}
}

func TestAccountsThatThePolicyClosesAreDisabled(t *testing.T) {
	cfg := configFor(slapdtest.Start(t,
		person("ended", "pwdEndTime: "+past), person("early", "pwdStartTime: "+future),
		person("current", "pwdStartTime: "+past, "pwdEndTime: "+future),
		person("locked", lockedOnce), person("barred", "pwdAccountLockedTime: 000001010000Z"),
	))
	want := map[string]bool{"ended": false, "early": false, "current": true, "locked": false, "barred": false}
	wantOpen(t, open(t, cfg), want)
	cfg.DisabledFilter = "(employeeType=left)"
	wantOpen(t, open(t, cfg), want)
}

func TestOnlyALockThatNeverEndsDisables(t *testing.T) {
	auth := open(t, configFor(slapdtest.Start(t,
		policy("strict", "pwdLockout: TRUE", "pwdMaxFailure: 1", "pwdLockoutDuration: 0"),
		policy("timed", "pwdLockout: TRUE", "pwdMaxFailure: 1", "pwdLockoutDuration: 3600"),
		policy("lax"),
		person("strict", under("strict")), person("timed", under("timed")),
		person("served", under("timed"), lockedOnce), person("lax", under("lax"), lockedOnce), person("orphan", under("gone"), lockedOnce),
	)))
	for _, name := range []string{"strict", "timed"} {
		testenv.Eventually(t, "slapd to lock "+name, func() bool {
			_, _ = validate(t.Context(), auth, name, "wrong")
			_, err := validate(t.Context(), auth, name, "secret")
			return errors.Is(err, identity.ErrInvalidCredentials)
		})
	}
	wantOpen(t, auth, map[string]bool{"strict": false, "served": true, "lax": true})
	for _, name := range []string{"timed", "orphan"} {
		if _, err := auth.CreateIdentity(t.Context(), name); err != nil {
			t.Errorf("identity of %s: %v", name, err)
		}
	}
}

func TestPolicyDNSaysWhichOfSeveralIsTheDefault(t *testing.T) {
	cfg := configFor(slapdtest.Start(t, policy("timed", "pwdLockout: TRUE", "pwdLockoutDuration: 60"), person("locked", lockedOnce)))
	if _, err := open(t, cfg).CreateIdentity(t.Context(), "locked"); err != nil {
		t.Errorf("a lock that may have run out: %v", err)
	}
	cfg.PolicyDN = policyDN("policy")
	wantOpen(t, open(t, cfg), map[string]bool{"locked": false})
	cfg.PolicyDN = policyDN("typo")
	if _, err := open(t, cfg).CreateIdentity(t.Context(), "locked"); !errors.Is(err, identity.ErrUnavailable) || !strings.Contains(err.Error(), "PolicyDN") {
		t.Errorf("a wrong PolicyDN: %v", err)
	}
}

func TestATemporaryOrExpiredPasswordHasAnErrorOfItsOwn(t *testing.T) {
	cfg := configFor(slapdtest.Start(t,
		policy("change", "pwdMustChange: TRUE", "pwdMaxAge: 86400"),
		person("reset", "pwdReset: TRUE"), person("forced", under("change"), "pwdReset: TRUE"),
		person("hidden", under("change"), "pwdReset: TRUE", "description: hidden policy state"),
		person("expired", under("change"), "pwdChangedTime: "+past), person("changed", under("change"), "pwdReset: FALSE"),
	))
	cfg.DecoyDN = userDN("forced")
	auth := open(t, cfg)
	refused := func(name, password string) {
		t.Helper()
		if _, err := validate(t.Context(), auth, name, password); err == nil || err.Error() != identity.ErrInvalidCredentials.Error() {
			t.Errorf("%s with %s: %v", name, password, err)
		}
	}
	for _, name := range []string{"reset", "forced", "hidden", "expired"} {
		if id, err := validate(t.Context(), auth, name, "secret"); id != "" || !errors.Is(err, identity.ErrMustChangePassword) {
			t.Errorf("%s: got %q, %v", name, id, err)
		}
		refused(name, "wrong")
		if _, err := auth.CreateIdentity(t.Context(), name); err != nil {
			t.Errorf("%s, vouched for without the password: %v", name, err)
		}
	}
	refused("nobody", "secret")
	wantOpen(t, auth, map[string]bool{"changed": true})
	if user, err := auth.Directory.FindUser(t.Context(), "hidden"); err != nil || user.MustChangePassword {
		t.Errorf("the searcher should not see this pwdReset: %+v, %v", user, err)
	}
}
