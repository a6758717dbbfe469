package httpsession_test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// with gives a request headers, as pairs of a name and a value.
func with(r *http.Request, headers ...string) *http.Request {
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	return r
}

// seenAs returns whom a request is for an open route, and then what a guarded one answers.
func (a *app) seenAs(request func() *http.Request) string {
	return fmt.Sprint(webtest.Serve(a.Wrap(sayWho), request()).Body, " ", webtest.Serve(a.RequireLogin(sayWho), request()).Code)
}

func (a *app) posting(j webtest.Jar, form string, headers ...string) string {
	return a.seenAs(func() *http.Request { return with(j.Form("/", form), headers...) })
}

func TestARequestFromAnotherOriginHasNoConversation(t *testing.T) {
	trusted := http.NewCrossOriginProtection()
	assert.OK(t, trusted.AddTrustedOrigin("https://www.example.com"))
	trusted.AddInsecureBypassPattern("/open/")
	for name, cfg := range map[string]httpsession.Config{"default": {}, "partitioned": {Partitioned: true}, "trusting": {CrossOrigin: trusted, Bearer: true}} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, cfg, func(t *testing.T, a *app) {
				j, _ := a.browser(alice)
				getting := func(headers ...string) string {
					return a.seenAs(func() *http.Request { return with(j.Request("/"), headers...) })
				}
				assert.Equal(t, "its own page", a.posting(j, "", "Sec-Fetch-Site", "same-origin"), "alice 200")
				assert.Equal(t, "no browser", a.posting(j, ""), "alice 200")
				assert.Equal(t, "a sibling", a.posting(j, "", "Sec-Fetch-Site", "same-site"), "nobody 403")
				assert.Equal(t, "another site, in an old browser", a.posting(j, "", "Origin", "https://evil.test"), "nobody 403")
				assert.Equal(t, "a link", getting("Sec-Fetch-Site", "cross-site"), "alice 200")
				assert.Equal(t, "a sibling's WebSocket", getting("Upgrade", "WebSocket", "Origin", "https://blog.example.com"), "nobody 403")
				assert.Equal(t, "its own WebSocket", getting("Upgrade", "websocket", "Origin", "https://example.com"), "alice 200")
				assert.Equal(t, "the same behind a proxy", getting("Upgrade", "websocket", "Origin", "https://app.test", "X-Forwarded-Host", "app.test"), "alice 200")
				assert.Equal(t, "warnings", a.log.Count("Origin is not its Host"), 1)

				foreign := func() *http.Request { return with(j.Form("/open/logout", ""), "Sec-Fetch-Site", "same-site") }
				if cfg.CrossOrigin == nil {
					for _, a.wrapped = range []bool{true, false} {
						a.serve(foreign(), func(w http.ResponseWriter, r *http.Request) {
							assert.Is(t, "Logout", a.Logout(w, r), registry.ErrNotFound)
							assert.Is(t, "Start", assert.ErrorOf(a.Start(w, r)), registry.ErrNotFound)
							assert.Is(t, "Rotate", a.Rotate(w, r, 0), registry.ErrNotFound)
							assert.Is(t, "Impersonate", assert.ErrorOf(a.Impersonate(w, r, bob)), registry.ErrNotFound)
						})
					}
					assert.Equal(t, "afterwards", a.who(j), "alice")
					return
				}
				assert.Equal(t, "a trusted origin", a.posting(j, "", "Sec-Fetch-Site", "same-site", "Origin", "https://www.example.com"), "alice 200")
				assert.Equal(t, "a bearer token", a.posting(nil, "", "Sec-Fetch-Site", "cross-site", "Authorization", "Bearer "+j[userCookie]), "alice 200")
				assert.Equal(t, "a bad one beside the cookie", a.posting(j, "", "Sec-Fetch-Site", "cross-site", "Authorization", "Bearer null"), "nobody 401")
				webtest.Serve(a.Wrap(http.StripPrefix("/open", http.HandlerFunc(a.logOut))), foreign())
				assert.Equal(t, "after a logout on an exempt route", a.who(j), "nobody")
			})
		})
	}
}

func TestForwardAuthJudgesTheRequestThatItIsAskedAbout(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, _ := a.browser(alice)
		ask := func(headers ...string) int { // as a proxy does, which passes no cookie on to the browser
			return a.serve(with(j.Request("http://127.0.0.1/auth"), append(headers, "X-Forwarded-Host", "wiki.example.com")...), a.ForwardAuth(nil).ServeHTTP).Code
		}
		const method, own, sibling = "X-Forwarded-Method", "https://wiki.example.com", "https://blog.example.com"
		assert.Equal(t, "its own form", ask(method, "POST", "Origin", own), 200)
		assert.Equal(t, "a sibling's form", ask(method, "POST", "Origin", sibling), 403)
		assert.Equal(t, "a sibling's read", ask(method, "GET", "Origin", sibling), 200)
		assert.Equal(t, "a sibling's WebSocket", ask(method, "GET", "Origin", sibling, "Sec-WebSocket-Version", "13"), 403)
		assert.Equal(t, "a proxy that does not tell the method", ask("Origin", sibling), 403)

		for range 2 {
			a.do(j, a.impersonating)
			assert.Check(a.other.End(t.Context(), tokenIn(j).ID()))
			assert.Equal(t, "a poll after an impersonation", ask(method, "GET", "Sec-Fetch-Mode", "cors"), 200)
			assert.Equal(t, "its form", ask(method, "POST", "Sec-Fetch-Mode", "navigate", "Origin", own), 403)
			assert.Equal(t, "a page", ask(method, "GET", "Sec-Fetch-Mode", "navigate"), 200)
			assert.Equal(t, "that page's form", ask(method, "POST", "Origin", own), 200)
		}
	})
}

func TestAfterAnImpersonationNoFormActsUntilAPageHasBeenLoaded(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{NoRenew: func(r *http.Request) bool { return r.URL.Path == "/poll" }})
	j, c := a.browser(alice, registry.WithTimeouts(2*time.Hour, 0))
	own := a.field(j)
	a.do(j, a.impersonating)
	server.Advance(61 * time.Minute)
	for name, r := range map[string]*http.Request{
		"a script":             with(j.Request("/"), "Sec-Fetch-Mode", "cors"),
		"a script without TLS": with(j.Request("/"), "Accept", "*/*"),
		"a prefetch":           with(j.Request("/"), "Sec-Fetch-Mode", "navigate", "Sec-Purpose", "prefetch"),
		"a frame":              with(j.Request("/"), "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "iframe"),
		"a poll":               j.Request("/poll"),
	} {
		assert.Equal(t, name, j.Receive(a.serve(r, sayWho)).Body.String(), "alice")
		assert.Equal(t, "a form after "+name, a.posting(j, ""), "nobody 409")
	}
	assert.Equal(t, "a form that was made for the admin", a.posting(j, "rollcall_for="+own), "alice 200")

	a.serve(j.Form("/", ""), func(w http.ResponseWriter, r *http.Request) {
		assert.Is(t, "Start", assert.ErrorOf(a.Start(w, r)), registry.ErrNotFound)
	})

	stopped, loggedOut, worker := maps.Clone(j), maps.Clone(j), maps.Clone(j)
	noSpares := webtest.Jar{userCookie: j[userCookie], userCookie + "-actor": j[userCookie+"-actor"]}
	w := j.Receive(a.serve(with(j.Request("/"), "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "document"), sayWho))
	assert.Equal(t, "after a page", a.posting(j, "")+" "+names(j), "alice 200 "+justASpare)
	assert.Equal(t, "the page, which its handler may make public, has a token", strings.Contains(fmt.Sprint(w.Header()), string(c.ID)), false)
	worker.Receive(a.serve(with(worker.Request("/"), "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "empty", "Accept", "text/html"), sayWho))
	assert.Equal(t, "after a page through a service worker", a.posting(worker, ""), "alice 200")
	noSpares.Receive(a.serve(noSpares.Request("/"), sayWho))
	assert.Equal(t, "after a page, without spares", a.posting(noSpares, ""), "alice 200")
	stopped.Receive(a.serve(stopped.Form("/", ""), func(w http.ResponseWriter, r *http.Request) { assert.Check(a.StopImpersonating(w, r)) }))
	assert.Equal(t, "after StopImpersonating", a.posting(stopped, ""), "alice 200")
	a.serve(loggedOut.Form("/", ""), a.logOut)
	assert.Equal(t, "after Logout", a.who(j), "nobody")
}

// field returns the value of the FormField on a page that j loads.
func (a *app) field(j webtest.Jar) string {
	page := webtest.Serve(a.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, a.FormField(r)) })), j.Request("/"))
	return regexp.MustCompile(`^<input type="hidden" name="rollcall_for" value="([\w-]*)">$`).FindStringSubmatch(page.Body.String())[1]
}

func TestAFormActsOnlyAsTheUserThatItWasMadeFor(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		const refused = "Conflict\n 409"
		j, _ := a.browser(alice)
		visitors, hers := a.field(webtest.Jar{}), a.field(j)
		a.logIn(j, alice)
		assert.Equal(t, "after she has logged in again", a.posting(j, "a=b&rollcall_for="+hers), "alice 200")
		a.logIn(j, bob)
		his := a.field(j)
		assert.Equal(t, "after bob has", a.posting(j, "rollcall_for="+hers+"&a=b"), refused)
		assert.Equal(t, "her script", a.posting(j, "", "X-Rollcall-For", hers), refused)
		assert.Equal(t, "his script", a.posting(j, "", "X-Rollcall-For", his), "bob 200")
		assert.Equal(t, "a visitor's form", a.posting(j, "rollcall_for="+visitors), "bob 200")
		assert.Equal(t, "another field", a.posting(j, "not_rollcall_for="+hers), "bob 200")
		assert.Equal(t, "a form that was parsed before", a.seenAs(func() *http.Request {
			r := j.Form("/", "rollcall_for="+hers)
			assert.Check(r.ParseForm())
			return r
		}), refused)
		assert.Equal(t, "with nobody logged in", a.posting(nil, "rollcall_for="+hers), "nobody 401")

		a.logIn(j, alice)
		a.do(j, a.impersonating)
		assert.Equal(t, "bob's own form, and the admin's", a.posting(j, "rollcall_for="+his)+a.posting(j, "rollcall_for="+hers), refused+refused)
		assert.Equal(t, "the impersonation's", a.posting(j, "rollcall_for="+a.field(j)), "bob 200")
	})
}

func TestTheHandlerGetsTheWholeBodyUnlessTheFormIsAnotherUsers(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	other, _ := a.browser(bob)
	hers, his := a.field(j), a.field(other)
	upload := func(file, field string) (string, string) {
		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		assert.Must(io.WriteString(assert.Must(form.CreateFormFile("photo", "a.png")), file))
		assert.OK(t, form.WriteField("rollcall_for", field), form.Close())
		return form.FormDataContentType(), body.String()
	}
	send := func(contentType, body string, pace func(io.Reader) io.Reader) string {
		r := with(j.Form("/", body), "Content-Type", contentType)
		r.Body = io.NopCloser(pace(r.Body))
		w := a.serve(r, func(w http.ResponseWriter, r *http.Request) {
			got, err := io.ReadAll(r.Body)
			fmt.Fprint(w, string(got) == body, " ", err)
		})
		return strings.TrimSpace(w.Body.String())
	}
	large, decoy := strings.Repeat("x", 2<<20), "\r\nContent-Disposition: form-data; name=\"rollcall_for\"\r\n\r\n"+his+"\r\n"
	for _, c := range []struct{ file, field, want string }{
		{"small", hers, "true <nil>"}, {"small", his, "Conflict"}, {decoy, hers, "true <nil>"}, {"small", "", "true <nil>"},
		{"small", strings.Repeat("x", 1000), "Conflict"},
		{large, hers, "true <nil>"}, {large, his, "false httpsession: the form was made for another user"},
	} {
		for _, pace := range []func(io.Reader) io.Reader{iotest.HalfReader, iotest.DataErrReader, iotest.OneByteReader} {
			contentType, body := upload(c.file, c.field)
			assert.Equal(t, fmt.Sprintf("an upload of %.20q", c.file), send(contentType, body, pace), c.want)
			assert.Equal(t, fmt.Sprintf("a form with %.20q", c.file), send(webtest.FormType, "text="+c.file+"&rollcall_for="+c.field, pace), c.want)
		}
	}
	assert.Equal(t, "a body that breaks off", send(webtest.FormType, "a=b", func(r io.Reader) io.Reader { return iotest.TimeoutReader(iotest.OneByteReader(r)) }), "false timeout")
}

func TestTheRefusalOfAnotherUsersFormCanShowWhatWasTyped(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{Denied: func(w http.ResponseWriter, r *http.Request, status int) {
		fmt.Fprint(w, status, " ", r.FormValue("note"))
	}})
	j, _ := a.browser(alice)
	assert.Equal(t, "the page", a.serve(j.Form("/", "rollcall_for=other&note=milk"), sayWho).Body.String(), "409 milk")
}

func TestWrapLeavesAnUploadAndItsLimitToTheHandler(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	rest := strings.NewReader(strings.Repeat("x", 100<<10))
	r := with(j.Form("/", ""), "Content-Type", "multipart/form-data; boundary=b")
	r.ContentLength, r.Body = -1, io.NopCloser(io.MultiReader(strings.NewReader("--b\r\nContent-Disposition: form-data; name=\"a\"; filename=\"a\"\r\n\r\n"), rest))
	a.serve(r, sayWho)
	assert.Equal(t, "bytes of the file that were read ahead", rest.Size()-int64(rest.Len()), 0)

	parse := a.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.ParseForm()) }))
	form := "a=" + strings.Repeat("x", 11<<20)
	assert.Equal(t, "under the app's limit", webtest.Serve(http.MaxBytesHandler(parse, 12<<20), j.Form("/", form)).Body.String(), "<nil>")
	assert.Equal(t, "without one", webtest.Serve(parse, j.Form("/", form)).Body.String(), "http: POST too large")
}

func TestAUsersPageStaysOutOfCachesUnlessTheAppSaysOtherwise(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	user, _ := a.browser(alice)
	visitor := webtest.Jar{}
	a.do(visitor, a.startCart)
	public := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "public")
			next.ServeHTTP(w, r)
		})
	}
	caching := func(h http.Handler, j webtest.Jar, headers ...string) string {
		w := httptest.NewRecorder()
		h.ServeHTTP(w, with(j.Request("/"), headers...))
		return strings.Join(w.Header().Values("Cache-Control"), "+")
	}
	assert.Equal(t, "without a conversation", caching(a.Wrap(sayWho), nil), "")
	assert.Equal(t, "a visitor's", caching(a.Wrap(sayWho), visitor), "private")
	assert.Equal(t, "a user's", caching(a.Wrap(sayWho), user), "private")
	assert.Equal(t, "a user's page", caching(a.Wrap(sayWho), user, "Accept", "text/html,*/*"), "private, no-store")
	assert.Equal(t, "a visitor's page", caching(a.Wrap(sayWho), visitor, "Accept", "text/html,*/*"), "private")
	assert.Equal(t, "guarded", caching(a.Wrap(a.RequireLogin(sayWho)), user), "no-store")
	assert.Equal(t, "the handler's word", caching(a.RequireLogin(public(sayWho)), user), "public")
	assert.Equal(t, "that of middleware in front", caching(public(a.RequireLogin(sayWho)), user), "public")
}
