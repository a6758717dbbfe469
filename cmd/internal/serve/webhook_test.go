package serve

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// delivery is a webhook that waits for its answer.
type delivery struct {
	path   string
	header http.Header
	body   string
	answer chan<- http.HandlerFunc
}

func (d delivery) id() string { return d.header.Get("Webhook-Id") }

func (d delivery) give(status int) {
	d.answer <- func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Location", "/moved")
		w.WriteHeader(status)
	}
}

func (d delivery) signatureBy(t *testing.T, secret string) string {
	key, err := base64.StdEncoding.DecodeString(secret)
	assert.OK(t, err)
	mac := hmac.New(sha256.New, key)
	fmt.Fprintf(mac, "%s.%s.%s", d.id(), d.header.Get("Webhook-Timestamp"), d.body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// inbox is a receiver whose test answers each webhook.
type inbox struct {
	t          *testing.T
	flag       string
	deliveries chan delivery
}

func newInbox(t *testing.T, name string) inbox {
	in := inbox{t: t, deliveries: make(chan delivery, 100)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		answer := make(chan http.HandlerFunc, 1)
		in.deliveries <- delivery{r.URL.Path, r.Header, string(body), answer}
		select {
		case write := <-answer:
			write(w, r)
		case <-r.Context().Done():
		case <-t.Context().Done():
		}
	}))
	t.Cleanup(server.Close)
	in.flag = "--webhook=" + name + "=" + server.URL + "/hook?key=" + secretWord
	return in
}

func (in inbox) next() delivery {
	in.t.Helper()
	testenv.Eventually(in.t, "a webhook", func() bool { return len(in.deliveries) > 0 })
	return <-in.deliveries
}

func signing() variables { return variables{webhookSecretsVariable: "shop:whsec_" + key} }

// end logs a user in and out.
func (s site) end(opts ...registry.Option) *registry.Conversation {
	s.t.Helper()
	_, c := s.login(alice, opts...)
	assert.OK(s.t, s.app.End(s.t.Context(), c.ID))
	return c
}

func TestAWebhookDescribesTheEndAndIsSignedWithEachSecret(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	s.serve(variables{webhookSecretsVariable: "shop:whsec_" + key + " shop:whsec_" + otherKey}, in.flag, "--attribute=theme")
	c := s.end(registry.WithTags("tenant:acme"), registry.WithAttributes(registry.Attr[string]("theme").To("dark"), registry.Attr[string]("card").To("4111")))
	d := in.next()
	d.give(http.StatusNoContent)

	_, ended, _ := strings.Cut(d.body, `"timestamp":"`)
	ended, _, _ = strings.Cut(ended, `"`)
	if at, err := time.Parse(time.RFC3339, ended); err != nil || at.Before(c.Created) || at.After(time.Now()) {
		t.Errorf("it ended at %s, %v", ended, err)
	}
	sameJSON(t, d.body, fmt.Sprintf(`{"type": "conversation.ended", "timestamp": %q, "data": {"sub": "alice", "conversation": %q,
		"roles": ["admins"], "memberships": [{"type": "manager", "group": "/sales"}], "tags": ["tenant:acme"], "amr": [], "iat": %d, "auth_time": %[3]d,
		"attributes": {"theme": "dark"}, "reason": "logout", "last": true, "pending": false, "data_lost": false}}`, ended, c.ID, c.Created.Unix()))
	assert.Equal(t, "type", d.header.Get("Content-Type"), "application/json")
	assert.Equal(t, "signatures", d.header.Get("Webhook-Signature"), d.signatureBy(t, key)+" "+d.signatureBy(t, otherKey))
}

func TestARetryHasTheSameIDAndAFreshTimeAndNoRedirectIsFollowed(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag)
	c := s.end()
	first := in.next()
	sent, err := strconv.ParseInt(first.header.Get("Webhook-Timestamp"), 10, 64)
	assert.OK(t, err)
	testenv.Eventually(t, "the next second", func() bool { return time.Now().Unix() > sent })
	first.give(http.StatusTemporaryRedirect)

	again := in.next()
	again.give(http.StatusOK)
	assert.Equal(t, "path", again.path, "/hook")
	assert.Equal(t, "IDs", first.id()+" "+again.id(), fmt.Sprintf("msg_%s msg_%[1]s", c.ID))
	assert.Equal(t, "body", again.body, first.body)
	assert.Equal(t, "a later time", again.header.Get("Webhook-Timestamp") > first.header.Get("Webhook-Timestamp"), true)
	assert.Equal(t, "signature", again.header.Get("Webhook-Signature"), again.signatureBy(t, key))
	testenv.Eventually(t, "the cause in the log", func() bool { return r.log.Contains("webhook shop: the receiver answered 307") })
}

func TestAReceiverThatDoesNotAnswerIsTriedAgain(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	s.serve(signing(), in.flag, "--webhook-timeout=200ms")
	s.end()
	assert.Equal(t, "IDs", in.next().id(), in.next().id())
}

func (d delivery) busy(retryAfter string) {
	d.answer <- func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", retryAfter)
		w.WriteHeader(http.StatusTooManyRequests)
	}
}

func TestABusyReceiverGetsNoEventUntilTheTimeThatItNames(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag)
	s.end()
	refused, earliest := in.next(), time.Now().Add(time.Second)
	refused.busy("1")
	testenv.Eventually(t, "the cause in the log", func() bool { return r.log.Contains("the receiver answered 429") })
	s.end()
	for range 2 {
		in.next().give(http.StatusOK)
		assert.Equal(t, "too soon", time.Now().Before(earliest), false)
	}
	r.delivered(2)
}

// soonOver is a retention whose last minute, in which no event waits, begins after a second.
const soonOver = time.Minute + time.Second

func TestRetryAfterOutlastsTheReplicaButNotTheRetention(t *testing.T) {
	s, in := newSite(t, registry.Config{Retention: soonOver}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag)
	earliest := time.Now().Add(900 * time.Millisecond)
	s.end()
	refused := in.next()
	refused.busy("3600")
	r.stop()

	s.serve(signing(), in.flag)
	again := in.next()
	again.give(http.StatusOK)
	assert.Equal(t, "the event", again.body, refused.body)
	assert.Equal(t, "too soon", time.Now().Before(earliest), false)
}

func TestAnEventThatAPauseHoldsBackIsSentWithinItsRetention(t *testing.T) {
	s, in := newSite(t, registry.Config{Retention: soonOver}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag)
	s.end()
	in.next().busy("3600")
	testenv.Eventually(t, "the pause", func() bool { return r.log.Contains("pausing for 1h") })
	s.end()
	for range 2 {
		d := in.next()
		d.give(http.StatusOK)
		assert.Equal(t, "with its data", strings.Contains(d.body, `"data_lost":false`), true)
	}
}

func TestRetryAfterIsSecondsOrADateByTheReceiversClock(t *testing.T) {
	wait := func(status int, value, date string) time.Duration {
		return max(retryAfter(&http.Response{StatusCode: status, Header: http.Header{"Retry-After": {value}, "Date": {date}}}), 0)
	}
	for value, want := range map[string]time.Duration{
		"120": 2 * time.Minute, "1.5": 1500 * time.Millisecond, strings.Repeat("9", 400): time.Hour, "": 0, "-1": 0, "NaN": 0, "soon": 0,
		"Sun, 06 Nov 1994 08:00:30 GMT": 30 * time.Second, "Sun, 06 Nov 1994 07:00:00 GMT": 0, "Fri, 31 Dec 9999 23:59:59 GMT": time.Hour,
	} {
		assert.Equal(t, value, wait(http.StatusServiceUnavailable, value, "Sun, 06 Nov 1994 08:00:00 GMT"), want)
	}
	assert.Equal(t, "with no Date", wait(http.StatusTooManyRequests, time.Now().UTC().Add(2*time.Hour).Format(http.TimeFormat), ""), time.Hour)
	assert.Equal(t, "beside a success", wait(http.StatusAccepted, "120", ""), 0)
}

// delivered waits until n logouts have succeeded on this replica.
func (r *replica) delivered(n int) {
	r.t.Helper()
	testenv.Eventually(r.t, "the logouts", func() bool {
		total := 0
		for line := range strings.Lines(webtest.Send(r.t, http.MethodGet, r.private+"/metrics", "").Body) {
			if strings.HasPrefix(line, "rollcall_logout_lag_seconds_count") {
				count, _ := strconv.Atoi(strings.Fields(line)[1])
				total += count
			}
		}
		return total == n
	})
}

func TestAnEndlessAnswerIsNotReadToItsEnd(t *testing.T) {
	s, in := newSite(t, registry.Config{}), newInbox(t, "shop")
	r := s.serve(signing(), in.flag, "--webhook-timeout=1h")
	s.end()
	in.next().answer <- func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Long", strings.Repeat("x", 2*maxAnswer)) }
	in.next().answer <- func(w http.ResponseWriter, _ *http.Request) {
		for err := error(nil); err == nil; {
			_, err = w.Write(make([]byte, 4096))
		}
	}
	r.delivered(1)
	s.end()
	in.next().answer <- func(w http.ResponseWriter, r *http.Request) {
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}
	r.delivered(2)
}

func TestEachReceiverGetsEveryEndThoughAnotherFailsOrEveryReplicaIsDown(t *testing.T) {
	s, shop, search := newSite(t, registry.Config{}), newInbox(t, "shop"), newInbox(t, "search")
	env := variables{webhookSecretsVariable: "shop:whsec_" + key + "\nsearch:whsec_" + otherKey}
	s.serve(env, shop.flag, search.flag).stop()
	c := s.end()

	r := s.serve(env, shop.flag, search.flag)
	waiting, d := shop.next(), search.next()
	d.give(http.StatusOK)
	assert.Equal(t, "its own signature", d.header.Get("Webhook-Signature"), d.signatureBy(t, otherKey))
	r.delivered(1)
	waiting.give(http.StatusGone)
	again := shop.next()
	again.give(http.StatusOK)
	r.delivered(2)
	assert.Equal(t, "IDs", d.id()+" "+again.id(), fmt.Sprintf("msg_%s msg_%[1]s", c.ID))
	assert.Equal(t, "repeats for the one that had it", len(search.deliveries), 0)
}
