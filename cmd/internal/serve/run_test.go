package serve

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestShutdownFinishesARequestAndAWebhookThatAreUnderWay(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag)
	token, _ := s.login(bob)
	s.end()
	webhook := in.next()

	address, form := strings.TrimPrefix(r.private, "http://"), tokenForm(token)
	conn, err := net.Dial("tcp", address)
	assert.OK(t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "POST /introspect HTTP/1.1\r\nHost: serve\r\nAuthorization: %s\r\nExpect: 100-continue\r\n"+
		"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\n", basic("orders", callerSecret), len(form))
	answers := bufio.NewReader(conn)
	status := func() int {
		resp, err := http.ReadResponse(answers, nil)
		assert.OK(t, err)
		defer resp.Body.Close()
		return resp.StatusCode
	}
	assert.Equal(t, "the handler runs", status(), 100)

	go r.stop()
	testenv.Eventually(t, "the shutdown", func() bool { return r.log.Contains("serve: stopping") })
	fmt.Fprint(conn, form)
	assert.Equal(t, "the request", status(), 200)
	assert.Equal(t, "stopped before the webhook's answer", r.log.Contains("serve: stopped"), false)
	webhook.give(http.StatusOK)
	r.stop()

	r = s.serve(signing(), in.flag)
	c := s.end()
	next := in.next()
	next.give(http.StatusOK)
	r.delivered(1)
	assert.Equal(t, "the next replica's only webhook", fmt.Sprint(next.id(), len(in.deliveries)), fmt.Sprint("msg_", c.ID, 0))
}

func TestAPortThatIsTakenIsNamed(t *testing.T) {
	s := newSite(t, registry.Config{})
	taken := strings.TrimPrefix(s.serve(nil).private, "http://")
	server, err := configure(t, new(testenv.Log), nil, "--listen=127.0.0.1:0", "--private-listen="+taken)
	assert.OK(t, err)
	if err := server.Run(t.Context(), s.redis.NewClient(t)); !strings.HasPrefix(fmt.Sprint(err), "--private-listen: ") {
		t.Errorf("got %v", err)
	}
}

func TestAReplicaIsNeverReadyWithoutItsGroups(t *testing.T) {
	s := newSite(t, registry.Config{})
	s.allow("-@scripting")
	log := new(testenv.Log)
	server, err := configure(t, log, nil, "--listen=127.0.0.1:0", "--private-listen=127.0.0.1:0", "--log-logouts")
	assert.OK(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	if err := server.Run(ctx, s.redis.NewClient(t)); !strings.Contains(fmt.Sprint(err), logGroup) || log.Contains("serve: ready") {
		t.Errorf("got %v, and the log says:\n%s", err, log)
	}
}

func TestALoggedLogoutStaysOnOneLine(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--log-logouts")
	token, c := s.login(identity.Identity{UserID: "a\nb"})
	r.ask("/revoke", token)
	r.delivered(1)
	assert.Equal(t, "lines", r.log.Count(fmt.Sprintf(`user="a\nb" conversation=%s reason=logout`, c.ID)), 1)
}

func TestAProviderThatFailsIsNamedAndStopsOnlyNewLogins(t *testing.T) {
	s := newSite(t, registry.Config{})
	provider := httptest.NewServer(http.NotFoundHandler())
	defer provider.Close()
	r := s.serve(variables{clientSecretVariable: secretWord},
		"--issuer="+provider.URL, "--client-id=shop", "--allow=everyone", "--public-url=http://127.0.0.1/", "--insecure-http")
	testenv.Eventually(t, "the complaint", func() bool { return r.log.Contains("--issuer is wrong or the provider is down") })
	token, _ := s.login(bob)
	assert.Equal(t, "a user", r.auth("/auth", "", "Cookie", "rollcall="+string(token)).Status, 200)
	assert.Equal(t, "a login", r.auth(loginPath, "").Status, 503)
}
