package serve

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestACallersRevocationReachesTheWebhookTheLogAndTheHistory(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag, "--log-logouts", "--history=48h", "--bearer")
	token, c := s.login(alice)
	r.ask("/introspect", token, "address=198.51.100.1", "user_agent=app").Want(http.StatusOK, `"active":true`)
	webtest.Send(t, http.MethodGet, r.public+"/auth", "", "Authorization", "Bearer "+string(token), "X-Forwarded-For", "forged, 198.51.100.2", "User-Agent", "browser").Want(http.StatusOK, "")
	r.ask("/revoke", token, "note="+strings.Repeat("x", 1025)).Want(http.StatusBadRequest, "note has more than 1024 bytes")
	assert.Equal(t, "live after a refusal", s.live(c), true)
	r.ask("/revoke", token, "note="+url.QueryEscape("lost\nlevel=ERROR \x1b[31m")).Want(http.StatusOK, "")

	d := in.next()
	d.give(http.StatusNoContent)
	assert.Equal(t, "the webhook has the cause", strings.Contains(d.body, `"cause":{"by":"caller:orders","note":"lost\nlevel=ERROR \u001b[31m"}`), true)
	testenv.Eventually(t, "the log", func() bool { return r.log.Contains(`by=caller:orders note="lost\nlevel=ERROR \x1b[31m"`) })

	client := s.redis.NewClient(t)
	reg := assert.Must(registry.New(client, registry.Config{OpTimeout: testenv.Patience}))
	key := reg.KeyFor("alice", "h:"+string(c.ID))
	testenv.Eventually(t, "the entry", func() bool { return client.PTTL(t.Context(), key).Val().Round(time.Hour) == 48*time.Hour })
	e := assert.Must(assert.Must(history.New(reg, client, history.Config{})).User(t.Context(), "alice"))[0]
	assert.Equal(t, "the entry", fmt.Sprint(e.Cause.By, len(e.Devices), e.Devices[0].Device, e.Devices[1].Device), "caller:orders2 { app 198.51.100.1} { browser 198.51.100.2}")
}
