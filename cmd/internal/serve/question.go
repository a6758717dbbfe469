package serve

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/rollcall/rollcall/identity"
)

// question is what a proxy was set up to ask about a route.
type question struct {
	// The user must pass all of these, and one of any if that has some.
	all, any []func(identity.Identity) bool
	maxAge   time.Duration
	method   string
	login    loginNeed
	noRenew  bool
	// omit has the headers that the app does not get.
	omit        []string
	keepCookies bool
	// audience is that of a signed JWT, if the app gets one.
	audience           string
	wantsProviderToken bool

	// redirects says that a browser is sent to log in. If not, a header tells the proxy where.
	redirects bool
	// wanted is the URI of the request, or "" if the proxy has not said.
	wanted string

	// These are for the app, once the user has passed.
	jwt, providerToken string
}

type loginNeed string

const loginRequired, loginOptional, loginNone loginNeed = "required", "optional", "none"

const maxConditions = 256

// parseQuestion refuses what it does not know, because a misspelt "role" would let everyone in.
func parseQuestion(conditions string) (*question, error) {
	query, err := url.ParseQuery(conditions)
	if err != nil {
		return nil, errors.New("its query is malformed")
	}
	q, count := &question{login: loginRequired}, 0
	for name, values := range query {
		for _, value := range values {
			if count++; count > maxConditions {
				return nil, fmt.Errorf("its query has more than %d conditions", maxConditions)
			} else if !q.add(name, value, len(values) == 1) {
				return nil, fmt.Errorf("its query has %.40q, which is no condition or has a wrong value, or the query is the client's; docs/serve.md lists the conditions", name)
			}
		}
	}
	if q.login != loginRequired && (len(q.all)+len(q.any) > 0 || q.maxAge != 0 || q.method != "") {
		return nil, fmt.Errorf("login=%s lets everyone in, so it takes no role, member, max_age or method", q.login)
	}
	return q, nil
}

func (q *question) add(name, value string, once bool) bool {
	tests := &q.all
	if name == "any_role" || name == "any_member" {
		tests = &q.any
	}
	switch name {
	case "role", "any_role":
		*tests = append(*tests, func(who identity.Identity) bool { return who.HasRole(value) })
		return value != ""
	case "member", "any_member":
		m, err := identity.ParseMembership(value)
		*tests = append(*tests, func(who identity.Identity) bool { return who.IsMemberOf(m.Group, m.Type) })
		return err == nil
	case "max_age":
		seconds, err := strconv.ParseUint(value, 10, 28)
		q.maxAge = time.Duration(seconds) * time.Second
		return once && err == nil && seconds > 0
	case "method":
		q.method = value
		return once && value != ""
	case "login":
		q.login = loginNeed(value)
		return once && slices.Contains([]loginNeed{loginRequired, loginOptional, loginNone}, q.login)
	case "renew":
		q.noRenew = true
		return value == "false"
	case "omit":
		header, ok := map[string]string{"roles": "Rollcall-Roles", "memberships": "Rollcall-Memberships"}[value]
		q.omit = append(q.omit, header)
		return ok
	case "audience":
		q.audience = value
		return once && value != "" && len(value) <= 256 && utf8.ValidString(value)
	case "provider_token":
		q.wantsProviderToken = true
		return value == "true"
	case "cookies":
		q.keepCookies = true
		return value == "keep"
	}
	return false
}

func (q *question) allows(who identity.Identity) bool {
	passes := func(test func(identity.Identity) bool) bool { return test(who) }
	fails := func(test func(identity.Identity) bool) bool { return !test(who) }
	return !slices.ContainsFunc(q.all, fails) && (len(q.any) == 0 || slices.ContainsFunc(q.any, passes))
}
