package serve

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// markedLogin returns a login of a Go app that detects theft, and its browser's Cookie header.
func (s site) markedLogin() (token registry.Token, c *registry.Conversation, cookies string) {
	reg := assert.Must(registry.New(s.redis.NewClient(s.t), registry.Config{OpTimeout: testenv.Patience}))
	sessions := assert.Must(httpsession.New(reg, httpsession.Config{DetectTheft: time.Hour}))
	w, jar := httptest.NewRecorder(), webtest.Jar{}
	c = assert.Must(sessions.Login(w, jar.Request("/"), alice))
	jar.Receive(w)
	return registry.Token(jar["__Host-rollcall"]), c, jar.Request("/").Header.Get("Cookie")
}

func TestABareTokenOpensNothingAndCanStillBeRevoked(t *testing.T) {
	s := newSite(t, registry.Config{})
	for flag, byCookie := range map[string]int{"--detect-theft=1h": 307, "--bind-device": 307, "--detect-theft=0": 401} {
		r := s.serve(nil, "--bearer", flag)
		token, c, cookies := s.markedLogin()
		ask := func(headers ...string) int {
			return webtest.Send(t, http.MethodGet, r.public+"/auth/redirect", "", append(headers, "X-Forwarded-Uri", "/")...).Status
		}
		assert.Equal(t, flag+": by cookie", ask("Cookie", "__Host-rollcall="+string(token)), byCookie)
		assert.Equal(t, flag+": as a bearer token", ask("Authorization", "Bearer "+string(token)), 401)
		r.ask("/introspect", token).Want(http.StatusOK, `{"active":false}`)
		assert.Equal(t, flag+": with its mark", ask("Cookie", cookies), 200)

		r.ask("/revoke", token).Want(http.StatusOK, "")
		assert.Equal(t, flag+": live, and with its mark, after /revoke", fmt.Sprint(s.live(c), ask("Cookie", cookies)), "false 401")
	}
}

func TestOnlyAStolenLoginIsToldOfBeforeTheNext(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--detect-theft=1h", "--login-url=/login")
	logIn := func(query, cookies string) webtest.Page {
		return webtest.Send(t, http.MethodGet, r.public+loginPath+"?"+query, "", "Cookie", cookies)
	}
	_, stolen, cookies := s.markedLogin()
	assert.OK(t, s.app.EndStolen(t.Context(), stolen.ID, "used from 198.51.100.1"))
	page := logIn("next=/a", cookies).Want(http.StatusOK, `href="/.rollcall/login?next=%2Fa&amp;told=1"`)
	assert.Equal(t, "the page shows the note", strings.Contains(page.Body, "198.51.100.1"), false)
	onward := assert.Must(url.Parse(logIn("next=%2Fa&told=1", cookies).Want(http.StatusSeeOther, "").Header.Get("Location")))
	assert.Equal(t, "where its link leads", onward.Path+" "+onward.Query().Get("next"), "/login /a")

	_, revoked, cookies := s.markedLogin()
	assert.OK(t, s.app.End(t.Context(), revoked.ID))
	logIn("next=/a", cookies).Want(http.StatusSeeOther, "")
}
