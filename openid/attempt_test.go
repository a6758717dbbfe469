package openid

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

func TestAnAttemptRunsOutEvenIfTheBrowserKeepsItsCookie(t *testing.T) {
	cookies := newAttemptCookies("abcdef", true)
	at := func(d time.Duration) string { return fmt.Sprint("r=x&t=", time.Now().Add(d).UnixMicro()) }
	for value, want := range map[string]bool{at(-10 * time.Minute): true, at(-16 * time.Minute): false, at(time.Hour): false, "%zz": false, "": false} {
		a, r := parseAttempt(value), httptest.NewRequest(http.MethodGet, "/", nil)
		r.AddCookie(&http.Cookie{Name: cookies.name(a), Value: value})
		if _, ok := cookies.take(httptest.NewRecorder(), r, a.state()); ok != want {
			t.Errorf("%q is taken: %v", value, ok)
		}
	}
}

// AnswerTo returns the state and the nonce that fit a cookie, as anyone can work them out.
func AnswerTo(cookie string) (state, nonce string) {
	return parseAttempt(cookie).state(), parseAttempt(cookie).nonce()
}
