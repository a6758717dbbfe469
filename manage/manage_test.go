package manage_test

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/manage"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var update = flag.Bool("update", false, "write docs/openapi.json")

type site struct {
	t   *testing.T
	reg *registry.Registry
	url string
}

func serve(t *testing.T, reg *registry.Registry, log *history.Log) site {
	server := httptest.NewServer(assert.Must(manage.New(reg, manage.Config{History: log, Manager: func(r *http.Request) (string, bool) {
		return r.Header.Get("Manager"), r.Header.Get("Manager") != ""
	}})))
	t.Cleanup(server.Close)
	return site{t, reg, server.URL + "/v1"}
}

func onRedis(t *testing.T, d redistest.Deployment) site {
	client := d.NewClient(t)
	reg := assert.Must(registry.New(client, registry.Config{OpTimeout: testenv.Patience}))
	return serve(t, reg, assert.Must(history.New(reg, client, history.Config{})))
}

func newSite(t *testing.T) site {
	t.Parallel()
	return onRedis(t, redistest.Start(t))
}

// call takes a method and a path.
func (s site) call(request, body string, headers ...string) webtest.Page {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	return webtest.Send(s.t, method, s.url+path, body, append(headers, "Manager", "shop", "Content-Type", "application/json")...)
}

func decode[T any](page webtest.Page) (v T) {
	assert.Check(json.Unmarshal([]byte(page.Body), &v))
	return v
}

type login struct {
	Conversation registry.ID
	Token        registry.Token
	SetCookie    string         `json:"set_cookie"`
	Access       registry.Token `json:"access_token"`
}

func (s site) login(body string, headers ...string) login {
	s.t.Helper()
	return decode[login](s.call("POST /conversations", body, headers...).Want(http.StatusCreated, ""))
}

func (s site) get(token registry.Token) *registry.Conversation {
	s.t.Helper()
	c, err := s.reg.Conversations.Get(s.t.Context(), token)
	assert.OK(s.t, err)
	return c
}

// fate says why a token opens nothing, and who saw to that.
func (s site) fate(token registry.Token) string {
	_, err := s.reg.Conversations.Get(s.t.Context(), token)
	reason, _ := registry.EndReason(err)
	cause, _ := registry.EndCause(err)
	if err == nil {
		return "live"
	}
	return fmt.Sprint(reason, cause)
}

func TestAUsersOwnLogoutIsNoRevocation(t *testing.T) {
	s := newSite(t)
	l := s.login(`{"sub": "alice", "device": {"address": "192.0.2.7"}}`)
	request := `{"cookie": "other=1; __Host-rollcall=` + string(l.Token) + `"}`
	s.call("POST /logout", request).Want(http.StatusOK, `{"set_cookies":["__Host-rollcall=; Path=/; Max-Age=0;`)
	assert.Equal(t, "the end", s.fate(l.Token), "logout{alice }")
	for _, nothingLeft := range []string{request, `{"cookie": ""}`, `{"cookie": "\u0000;=;"}`} {
		s.call("POST /logout", nothingLeft).Want(http.StatusOK, `{"set_cookies":[]}`)
	}
	s.call("POST /logout", `{"cookies": ""}`).Want(http.StatusUnprocessableEntity, `"detail":"validation failed: body: expected required property cookie`)
}

func TestALoginIsOneThatAGoAppAccepts(t *testing.T) {
	s := newSite(t)
	sessions := assert.Must(httpsession.New(s.reg, httpsession.Config{}))
	visitor, _, err := s.reg.Conversations.CreateAnonymous(t.Context(), registry.WithAttributes(registry.Attr[string]("cart").To("tea")))
	assert.OK(t, err)
	l := s.login(`{"sub": "alice", "roles": ["admins"], "memberships": [{"type": "owner", "group": "/acme"}], "tags": ["acme"], "amr": ["pwd"], "auth_time": 1700000000,
		"attributes": {"theme": "dark"}, "device": {"address": "192.0.2.7", "user_agent": "` + strings.Repeat("x", 9000) + `"}, "remember": 3600,
		"cookie": "other=1; __Host-rollcall-visitor=` + string(visitor) + `"}`)
	cookie := assert.Must(http.ParseSetCookie(l.SetCookie))
	assert.Equal(t, "the cookie", fmt.Sprint(cookie.MaxAge, cookie.Secure, cookie.HttpOnly, cookie.Value == string(l.Token)), "3600 true true true")
	page := webtest.Serve(sessions.RequireRole("admins")(http.NotFoundHandler()), webtest.Jar{cookie.Name: cookie.Value}.Request("/"))
	assert.Equal(t, "the status behind a guard", page.Code, http.StatusNotFound)

	c := s.get(l.Token)
	s.call("GET /conversations/"+string(c.ID), "").Want(http.StatusOK, fmt.Sprintf(`{"sub":"alice","conversation":%q,"roles":["admins"],"memberships":[{"type":"owner","group":"/acme"}],`+
		`"tags":["acme"],"iat":%d,"auth_time":1700000000,"amr":["pwd"],"device":{"user_agent":%q,"address":"192.0.2.7"},"last_seen":%d,"exp":%d,"max_exp":%[5]d,`+
		`"attributes":{"cart":"tea","theme":"dark"}}`, c.ID, c.Created.Unix(), strings.Repeat("x", 256), c.LastSeen.Unix(), c.Created.Unix()+3600))

	next := s.login(`{"sub": "bob", "cookie": "` + cookie.Name + "=" + cookie.Value + `"}`)
	assert.Equal(t, "the browser's earlier login", s.fate(l.Token), "replaced{bob login "+string(next.Conversation)+"}")
}

func TestAnIdempotencyKeyGivesOneConversation(t *testing.T) {
	s := newSite(t)
	for _, body := range []string{`{"sub": "alice"}`, `{"sub": "bob", "client": "app"}`} {
		first, repeat, other := s.login(body, "Idempotency-Key", "1"), s.login(body, "Idempotency-Key", "1"), s.login(body, "Idempotency-Key", "2")
		assert.Equal(t, "the same key, and another", [2]bool{repeat.Conversation == first.Conversation, other.Conversation == first.Conversation}, [2]bool{true, false})
		assert.Equal(t, "both tokens", s.fate(first.Token+first.Access)+s.fate(repeat.Token+repeat.Access), "livelive")
	}
	assert.Equal(t, "another user with the key", s.get(s.login(`{"sub": "carol"}`, "Idempotency-Key", "1").Token).Identity.UserID, "carol")
}

func TestEndsAndChangesOfRolesNameTheManager(t *testing.T) {
	s := newSite(t)
	one, two, three, tagged := s.login(`{"sub": "alice"}`), s.login(`{"sub": "alice"}`), s.login(`{"sub": "alice"}`), s.login(`{"sub": "bob", "tags": ["acme"]}`)
	s.call("DELETE /conversations/"+string(one.Conversation)+"?sub=bob", "").Want(http.StatusNotFound, "")
	for _, query := range []string{"but=" + string(three.Conversation), "except=" + string(three.Token), "except=", "except=" + string(three.Conversation) + "&except=", "note=" + strings.Repeat("x", 1025)} {
		if page := s.call("DELETE /users/alice/conversations?"+query, ""); page.Status/100 != 4 || strings.Contains(page.Body, string(three.Token)) {
			t.Errorf("%.30s gave %d: %s", query, page.Status, page.Body)
		}
	}
	s.call("PUT /users/alice?note=promoted", `{"roles": ["admins"]}`).Want(http.StatusNoContent, "")
	assert.Equal(t, "the role", s.get(one.Token).Identity.HasRole("admins"), true)

	s.call("DELETE /conversations/"+string(one.Conversation)+"?by=alice", "").Want(http.StatusNoContent, "")
	s.call("DELETE /conversations/"+string(one.Conversation), "").Want(http.StatusNotFound, "")
	s.call("DELETE /users/alice/conversations?note=why&except="+string(three.Conversation), "").Want(http.StatusOK, `{"ended":1}`)
	s.call("DELETE /tags/acme/conversations", "").Want(http.StatusOK, `{"ended":1}`)
	assert.Equal(t, "the fates", s.fate(one.Token)+s.fate(two.Token)+s.fate(three.Token)+s.fate(tagged.Token),
		"revoked{caller:shop for alice }revoked{caller:shop why}liverevoked{caller:shop }")
	s.call("GET /users/alice/history", "").Want(http.StatusOK, `"reason":"revoked","cause":{"by":"caller:shop","note":"why"}`).
		Want(http.StatusOK, `"gained":{"roles":["admins"]},"lost":{},"cause":{"by":"caller:shop","note":"promoted"}`)
	s.call("DELETE /users/alice/history", "").Want(http.StatusNoContent, "")
	assert.Equal(t, "entries after an erasure", len(decode[page](s.call("GET /users/alice/history", "")).Entries), 1)
}

type page struct {
	Conversations, Entries []manage.Description
	Next                   string `json:"next_cursor"`
}

func TestPagesShowEachConversationOnceWhileOthersComeAndGo(t *testing.T) {
	t.Parallel()
	s := onRedis(t, redistest.StartCluster(t, redistest.ClusterConfig{}))
	create := func(user string) registry.ID {
		_, c, err := s.reg.Conversations.Create(t.Context(), identity.Identity{UserID: user}, registry.WithTags("acme"))
		assert.OK(t, err)
		return c.ID
	}
	for _, path := range []string{"/users/alice/history", "/users/alice/conversations", "/tags/acme/conversations"} {
		var want []registry.ID
		for i := range 130 {
			want = append(want, create(map[bool]string{true: "alice", false: fmt.Sprint("user", i)}[strings.Contains(path, "alice")]))
		}
		first := decode[page](s.call("GET "+path, ""))
		assert.Equal(t, path+": the size of a page by default", len(first.Conversations)+len(first.Entries), 100)
		seen := map[registry.ID]int{}
		for cursor, more := "", true; more; more = cursor != "" {
			p := decode[page](s.call("GET "+path+"?limit=17&cursor="+cursor, "").Want(http.StatusOK, ""))
			items := slices.Concat(p.Conversations, p.Entries)
			for _, item := range items {
				seen[item.Conversation]++
			}
			assert.OK(t, s.reg.Conversations.End(t.Context(), items[len(items)-1].Conversation))
			create("alice")
			cursor = p.Next
		}
		assert.Equal(t, path+": one is missing or repeated", slices.ContainsFunc(want, func(id registry.ID) bool { return seen[id] != 1 }), false)
	}
	s.call("GET /users/nobody/conversations", "").Want(http.StatusOK, `{"conversations":[]}`)
	s.call("GET /users/nobody/history", "").Want(http.StatusOK, `{"entries":[]}`)
}

func TestAnyNameSurvivesTheURL(t *testing.T) {
	s := newSite(t)
	bystander := s.login(`{"sub": "conversations", "tags": ["conversations"]}`)
	for _, name := range []string{"a/b", "/", "//", ".", "..", "../..", "%2F", "%", "a b+c?d#e;f", `"{x}"\|`, "ünï 🙂", "\uFFFD", "\x00\n", "\xff\xfe", "history", strings.Repeat("é", 500)} {
		text := string(assert.Must(json.Marshal(manage.Text(name))))
		for _, form := range [][2]string{{url.PathEscape(name), ""}, {base64.RawURLEncoding.EncodeToString([]byte(name)), "?encoding=base64url"}} {
			call := func(format, body string) webtest.Page { return s.call(fmt.Sprintf(format, form[0])+form[1], body) }
			l := s.login(`{"sub": ` + text + `, "tags": [` + text + `]}`)
			call("PUT /users/%s", `{"roles": [`+text+`]}`).Want(http.StatusNoContent, "")
			call("PUT /conversations/"+string(l.Conversation)+"/attributes/%s", "7").Want(http.StatusNoContent, "")
			c := s.get(l.Token)
			value, _, _ := registry.Attr[int](name).Get(c)
			if c.Identity.UserID != name || !c.Identity.HasRole(name) || value != 7 {
				t.Errorf("%q as %v gave %+v with %q", name, form, c.Identity, c.AttributeNames())
			}
			for _, list := range []string{"GET /users/%s/conversations", "GET /tags/%s/conversations"} {
				if got := decode[page](call(list, "").Want(http.StatusOK, "")).Conversations; len(got) != 1 || got[0].User != manage.Text(name) {
					t.Errorf("%s for %q gave %+v", list, name, got)
				}
			}
			call("DELETE /conversations/"+string(l.Conversation)+"/attributes/%s", "").Want(http.StatusNoContent, "")
			assert.Equal(t, "attributes left", len(s.get(l.Token).AttributeNames()), 0)
			call("DELETE /users/%s/conversations", "").Want(http.StatusOK, `{"ended":1}`)
		}
	}
	s.call("PUT /conversations/"+string(bystander.Conversation)+"/attributes/=?encoding=base64url", "1").Want(http.StatusNoContent, "")
	assert.Equal(t, "the empty name", fmt.Sprintf("%q", s.get(bystander.Token).AttributeNames()), `[""]`)
}

func TestGoAndJSONReadEachOthersAttributes(t *testing.T) {
	type item struct {
		Name  string           `json:"name"`
		Count int64            `json:"count"`
		Price float64          `json:"price"`
		At    time.Time        `json:"at"`
		Bytes []byte           `json:"bytes"`
		Extra map[string]*bool `json:"extra"`
	}
	const text = `[{"name":"t<e>a","count":9007199254740993,"price":2.5,"at":"2027-01-02T03:04:05Z","bytes":"AP8=","extra":{"gift":true,"no":null}}]`
	const cart = registry.Attr[[]item]("cart")
	s := newSite(t)
	l := s.login(`{"sub": "alice", "client": "app"}`)
	path := " /conversations/" + string(l.Conversation) + "/attributes/"
	s.call("PUT"+path+"cart", text).Want(http.StatusNoContent, "")
	items, _, err := cart.Get(s.get(l.Access))
	assert.OK(t, err)
	assert.Equal(t, "in Go", fmt.Sprint(items[0].Name, items[0].Count, items[0].Price, items[0].At.Unix(), hex.EncodeToString(items[0].Bytes), *items[0].Extra["gift"]), "t<e>a9007199254740993 2.5 179885904500fftrue")
	assert.OK(t, cart.Set(t.Context(), s.get(l.Access), items), registry.Attr[int]("\xff").Set(t.Context(), s.get(l.Access), 1))
	if again := decode[[]item](s.call("GET"+path+"cart", "").Want(http.StatusOK, "9007199254740993")); !again[0].At.Equal(items[0].At) || !bytes.Equal(again[0].Bytes, items[0].Bytes) {
		t.Errorf("in JSON: %+v", again)
	}
	for _, value := range []string{"null", "false", `""`, "0", "[]", "{}", "-1.5", strings.Repeat("[", 5000) + strings.Repeat("]", 5000)} {
		s.call("PUT"+path+"value", value).Want(http.StatusNoContent, "")
		assert.Equal(t, "the value", strings.TrimSpace(s.call("GET"+path+"value", "").Want(http.StatusOK, "").Body), value)
	}
	for stored, want := range map[string]string{"hello": `"aGVsbG8="`, "123": `"MTIz"`, "": `""`} {
		assert.OK(t, registry.Attr[[]byte]("value").Set(t.Context(), s.get(l.Access), []byte(stored)))
		assert.Equal(t, "bytes", strings.TrimSpace(s.call("GET"+path+"value", "").Body), want)
		s.call("GET /conversations/"+string(l.Conversation), "").Want(http.StatusOK, `"value":`+want)
		s.call("PUT"+path+"value", want).Want(http.StatusNoContent, "")
		back, _, err := registry.Attr[[]byte]("value").Get(s.get(l.Access))
		assert.OK(t, err)
		assert.Equal(t, "those bytes in Go", string(back), stored)
	}
	assert.OK(t, registry.Attr[float64]("value").Set(t.Context(), s.get(l.Access), math.NaN()))
	s.call("GET"+path+"value", "").Want(http.StatusConflict, "JSON cannot show")
	s.call("PUT"+path+"value", "\"\xff\"").Want(http.StatusUnprocessableEntity, "not UTF-8")
	s.call("DELETE"+path+"value", "").Want(http.StatusNoContent, "")
	for _, attributes := range []string{"{\"a\": \"\xff\"}", `{"\ud800": 1}`} {
		s.call("POST /conversations", `{"sub": "bob", "attributes": `+attributes+`}`).Want(http.StatusUnprocessableEntity, "not UTF-8")
	}

	whole := s.call("GET /conversations/"+string(l.Conversation), "").Want(http.StatusOK, `"unreadable_attributes":[{"base64":"/w=="}]`).Body
	assert.Equal(t, "it shows Rollcall's own attributes", strings.Contains(whole, "rollcall."), false)
	own := s.get(l.Access).AttributeNames()[1]
	for _, method := range []string{"GET", "PUT", "DELETE"} {
		s.call(method+path+url.PathEscape(own), "1").Want(http.StatusForbidden, "Rollcall's own")
	}
}

func TestEveryRefusalIsAProblemThatNamesItsCauseAndStoresNothing(t *testing.T) {
	reg, redis := registrytest.New(t, registry.Config{Logger: new(testenv.Log).Logger()})
	s := serve(t, reg, nil)
	id := string(s.login(`{"sub": "alice"}`).Conversation)
	refused := func(page webtest.Page, status int, why string) {
		t.Helper()
		problem := decode[struct{ Status int }](page.Want(status, why))
		assert.Equal(t, "the problem", fmt.Sprint(page.Header.Get("Content-Type"), problem.Status, len(page.Body) < 4000, strings.Contains(page.Body, "hunter2")), fmt.Sprint("application/problem+json", status, true, false))
	}
	refused(webtest.Send(t, http.MethodGet, s.url+"/openapi.json", ""), http.StatusUnauthorized, "manager")
	for _, c := range []struct {
		request, body string
		status        int
		why           string
	}{
		{"GET /nothing", "", 404, "no such path"},
		{"GET /users//conversations", "", 404, "no such path"},
		{"PATCH /users/alice", "", 405, "only PUT"},
		{"GET /conversations/hunter2", "", 404, "no such live conversation"},
		{"GET /conversations/" + id + "/attributes/none", "", 404, "no such attribute"},
		{"GET /users/alice/conversations?limit=1001", "", 422, "query.limit"},
		{"GET /users/alice/conversations?cursor=hunter2", "", 422, "next_cursor"},
		{"GET /users/" + strings.Repeat("x", 4097) + "/conversations", "", 414, "4096"},
		{"GET /users/!/conversations?encoding=base64url", "", 400, "not encoded"},
		{"GET /tags/" + strings.Repeat("x", 1025) + "/conversations", "", 413, "1024"},
		{"GET /users/alice/history", "", 501, "--history"},
		{"POST /conversations", `{"cookie": "hunter2"`, 400, "JSON"},
		{"POST /conversations", `{"cookie": "hunter2"}`, 422, "sub"},
		{"POST /conversations", `{"sub": ""}`, 422, "sub is empty"},
		{"POST /conversations", `{"sub": "a\ud800"}`, 422, "surrogate"},
		{"POST /conversations", "{\"sub\": \"a\xff\"}", 422, "UTF-8"},
		{"POST /conversations", `{"sub": "a", "role": ["admins"]}`, 422, "body.role"},
		{"POST /conversations", `{"sub": "a", "roles": [` + strings.Repeat("1,", 5000) + `1]}`, 422, "body.roles[0]"},
		{"POST /conversations", `{"sub": "a", "auth_time": 1700000000000}`, 422, "auth_time"},
		{"POST /conversations", `{"sub": "a", "client": "app", "remember": 5}`, 422, "for a browser"},
		{"POST /conversations", `{"sub": "a", "attributes": {"httpsession.remember": 1}}`, 403, "Rollcall's own"},
		{"POST /conversations", `{"sub": "` + strings.Repeat("x", 4097) + `"}`, 413, "4096"},
		{"PUT /conversations/" + id + "/attributes/a", "", 400, "required"},
		{"PUT /conversations/" + id + "/attributes/a", strings.Repeat("[", 20000) + strings.Repeat("]", 20000), 400, "depth"},
		{"PUT /conversations/" + id + "/attributes/a", `"` + strings.Repeat("x", 3<<20) + `"`, 413, "2097152"},
	} {
		t.Logf("%.60s %.60s", c.request, c.body)
		refused(s.call(c.request, c.body), c.status, c.why)
	}
	assert.Equal(t, "users", assert.Must(reg.Conversations.CountUsers(t.Context())), 1)
	s.call("GET /conversations/"+id, "").Want(http.StatusOK, `"attributes":{}`)

	redis.SetUnavailable(true)
	for _, request := range []string{"GET /conversations/" + id, "GET /users/alice/conversations", "GET /tags/acme/conversations", "DELETE /users/alice/conversations"} {
		refused(s.call(request, ""), http.StatusServiceUnavailable, "Redis")
	}
}

func TestTheManualHasTheServedDocument(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	served, file := serve(t, reg, nil).call("GET /openapi.json", "").Want(http.StatusOK, `"openapi": "3.1.0"`).Body, testenv.Checkout()+"/docs/openapi.json"
	if *update {
		assert.OK(t, os.WriteFile(file, []byte(served), 0o600))
	}
	if string(assert.Must(os.ReadFile(file))) != served {
		t.Error("docs/openapi.json is outdated; run: go test ./manage -run Manual -update")
	}
}
