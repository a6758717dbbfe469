package serve

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/internal/rigs/testenv"
	"github.com/rollcall/rollcall/registry"
)

func TestShutdownFinishesARequestAndAWebhookThatAreUnderWay(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag)
	token, _ := s.login(bob)
	s.end()
	webhook := in.next()

	address, form := strings.TrimPrefix(r.private, "http://"), tokenForm(token)
	conn, err := net.Dial("tcp", address)
	must(t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "POST /introspect HTTP/1.1\r\nHost: serve\r\nAuthorization: %s\r\nExpect: 100-continue\r\n"+
		"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\n", basic("orders", callerSecret), len(form))
	answers := bufio.NewReader(conn)
	status := func() int {
		resp, err := http.ReadResponse(answers, nil)
		must(t, err)
		defer resp.Body.Close()
		return resp.StatusCode
	}
	equal(t, "the handler runs", status(), 100)

	go r.stop()
	testenv.Eventually(t, "the shutdown", func() bool { return r.log.Contains("serve: stopping") })
	fmt.Fprint(conn, form)
	equal(t, "the request", status(), 200)
	equal(t, "stopped before the webhook's answer", r.log.Contains("serve: stopped"), false)
	webhook.give(http.StatusOK)
	r.stop()

	r = s.serve(signing(), in.flag)
	c := s.end()
	next := in.next()
	next.give(http.StatusOK)
	r.delivered(1)
	equal(t, "the next replica's only webhook", fmt.Sprint(next.id(), len(in.deliveries)), fmt.Sprint("msg_", c.ID, 0))
}

func TestAPortThatIsTakenIsNamed(t *testing.T) {
	s := newSite(t, registry.Config{})
	taken := strings.TrimPrefix(s.serve(nil).private, "http://")
	server, err := configure(t, new(testenv.Log), nil, "--listen=127.0.0.1:0", "--private-listen="+taken)
	must(t, err)
	if err := server.Run(t.Context(), s.redis.NewClient(t)); !strings.HasPrefix(fmt.Sprint(err), "--private-listen: ") {
		t.Errorf("got %v", err)
	}
}
