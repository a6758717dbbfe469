//go:build unix

package serve

import (
	"encoding/json"
	"html"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var (
	signInAgain   = regexp.MustCompile(`href="([^"]*)">Sign in again`)
	countedThefts = regexp.MustCompile(`(?m)^rollcall_ends_total\{.*reason="stolen".*\} [1-9]`)
)

func (g guarded) aCopyIsCaught(t *testing.T, host string) {
	owner := g.logIn(t, host)
	thief := owner.thief(host)
	testenv.Eventually(t, "one of the two to be refused", func() bool {
		return thief.poll(host+"/").Status != http.StatusOK || owner.poll(host+"/").Status != http.StatusOK
	})
	for _, v := range []*visitor{owner, thief} {
		v.poll(host+"/").Want(http.StatusUnauthorized, "")
	}
	g.wantTheftReported(t, owner.user)
	assert.Equal(t, "an optional login", thief.Get(host+"/blog/a").Body, `app: GET /blog/a ""`)

	told := owner.Get(host+"/a%20b?c=1").Want(http.StatusOK, "used from two browsers at once")
	next := assert.Must(told.URL.Parse(html.UnescapeString(signInAgain.FindStringSubmatch(told.Body)[1])))
	asked := owner.Get(next.String()).Want(http.StatusOK, `id="sign-in"`) // though the provider still knows the browser
	back := owner.wantApp(owner.Submit(asked, oidctest.SignIn(owner.user)))
	assert.Equal(t, "the page after the new login", back.URL.String(), host+"/a%20b?c=1")
	owner.browse(1, host+"/")
	thief.poll(host+"/").Want(http.StatusUnauthorized, "")
}

// reportedEnd is what a webhook and an entry of the history have in common.
type reportedEnd struct {
	Reason string
	Cause  struct{ Note string }
}

func (e reportedEnd) wantTheft(t *testing.T, where string) {
	t.Helper()
	if e.Reason != "stolen" || !strings.Contains(e.Cause.Note, ownersAddress) || !strings.Contains(e.Cause.Note, thiefsAddress) {
		t.Errorf("%s has %+v; want a theft with both addresses", where, e)
	}
}

func (g guarded) wantTheftReported(t *testing.T, user string) {
	testenv.Eventually(t, "the webhook", func() bool { return g.webhooks.Contains(user) })
	for line := range strings.Lines(g.webhooks.String()) {
		if strings.Contains(line, user) {
			var event struct{ Data reportedEnd }
			assert.OK(t, json.Unmarshal([]byte(line), &event))
			event.Data.wantTheft(t, "the webhook")
		}
	}

	var history struct{ Entries []reportedEnd }
	testenv.Eventually(t, "the history", func() bool {
		page := g.manage(t, http.MethodGet, "/v1/users/"+user+"/history", "", "").Want(http.StatusOK, "")
		assert.OK(t, json.Unmarshal([]byte(page.Body), &history))
		return len(history.Entries) == 1 && history.Entries[0].Reason != ""
	})
	history.Entries[0].wantTheft(t, "the history")

	testenv.Eventually(t, "either replica's metrics", func() bool {
		for _, r := range g.rollcall.replicas {
			if countedThefts.MatchString(webtest.Send(t, http.MethodGet, "http://"+r.private+"/metrics", "").Body) {
				return true
			}
		}
		return false
	})
}
