package httpsession_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func (a *app) listen(h http.HandlerFunc) string {
	server := httptest.NewServer(a.RequireLogin(h))
	a.t.Cleanup(server.Close)
	return server.URL
}

func (a *app) events(w http.ResponseWriter, r *http.Request) {
	c, _ := registry.FromContext(r.Context())
	ctx, cancel := a.reg.Conversations.Watch(r.Context(), c)
	defer cancel()
	assert.Check(http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Hour)))
	fmt.Fprintln(w, "data: hello")
	w.(http.Flusher).Flush()
	<-ctx.Done()
	reason, _ := registry.EndReason(context.Cause(ctx))
	fmt.Fprint(w, "data: ", reason)
}

// subscribe returns once the first event has come. rest waits for the stream's end.
func subscribe(t *testing.T, url string, j webtest.Jar) (rest func() string) {
	r := assert.Must(http.NewRequestWithContext(testenv.Context(t), http.MethodGet, url, nil))
	r.Header = j.Request("/").Header
	resp, err := http.DefaultClient.Do(r)
	assert.Check(err)
	t.Cleanup(func() { resp.Body.Close() })
	body := bufio.NewReader(resp.Body)
	assert.Equal(t, "first event", assert.Must(body.ReadString('\n')), "data: hello\n")
	return func() string { return string(assert.Must(io.ReadAll(body))) }
}

func TestAnEventStreamFlushesAndEndsWithItsConversation(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		url := a.listen(a.events)
		laptop, _ := a.browser(alice)
		phone, c := a.browser(alice)
		onLaptop, onPhone := subscribe(t, url, laptop), subscribe(t, url, phone)
		assert.Equal(t, "other devices", assert.Must(a.other.EndUser(t.Context(), "alice", c.ID)), 1)
		assert.Equal(t, "laptop", onLaptop(), "data: revoked")
		a.do(phone, a.logOut)
		assert.Equal(t, "phone", onPhone(), "data: logout")
	})
}

func TestEventStreamsShareOneSubscriptionAndSurviveAGapInIt(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.StartProxy(t, server)
	a, direct := onRedis(t, httpsession.Config{}, proxy), onRedis(t, httpsession.Config{}, server)
	url := a.listen(a.events)
	var streams []func() string
	for range 20 {
		j, _ := a.browser(alice)
		streams = append(streams, subscribe(t, url, j))
	}
	testenv.Eventually(t, "exactly one subscriber", func() bool {
		return strings.Count(assert.Must(server.Admin().Do(t.Context(), "client", "list", "type", "pubsub").Text()), "\n") == 1
	})

	proxy.Blackhole()
	assert.Must(direct.other.EndUser(t.Context(), "alice"))
	proxy.Heal()
	proxy.Disconnect()
	for _, rest := range streams {
		assert.Equal(t, "last event", rest(), "data: revoked")
	}
}
