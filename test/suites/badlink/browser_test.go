package badlink

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// browser is an honest user with several tabs, and what that user may expect.
type browser struct {
	link
	conversations *registry.ConversationRegistry
	wait          func(time.Duration) // lets time pass, if the test can
	tally         map[string]int

	user, shown, field string // shown and field are those of the last page that was loaded
	loggedIn           time.Time
	serial             int
	written            []string // the attributes that the user's own conversation must have
	rights             map[registry.Token][]string
	tokens             []registry.Token
}

func (b *browser) request(method, path string) *exchange {
	b.serial++
	x := &exchange{method: method, path: path, form: url.Values{"name": {fmt.Sprint("w", b.serial)}}}
	switch path {
	case "/step-up", "/step-up-and-switch", "/switch":
		x.form.Set("name", []string{"a", "b", "c"}[b.random.IntN(3)])
		fallthrough
	case "/write", "/impersonate":
		x.user = b.shown
		x.form.Set("rollcall_for", b.field)
	case "/login", "/password":
		x.form = url.Values{"user": {b.user}, "rollcall_login": {fmt.Sprint("form ", b.serial)}}
		if strings.HasPrefix(b.user, "single") {
			x.form.Set("single", "")
		}
	}
	return x
}

func (b *browser) page() *exchange {
	x := b.request(http.MethodGet, "/")
	x.page = true
	return x
}

// check judges each answer of the site.
func (b *browser) check(x *exchange) {
	status, user := x.response.Code, strings.Split(x.response.Body.String(), "\n")[0]
	b.tally[fmt.Sprint(x.path, " ", status)]++
	ofThisLogin := !b.loggedIn.IsZero() && slices.ContainsFunc(slices.Collect(maps.Values(x.cookies)), b.isCurrent)
	switch {
	case status >= 500:
		b.fatalf("the site failed")
	case status == http.StatusUnauthorized && ofThisLogin && b.now().Sub(x.sent) < grace:
		b.fatalf("the user was logged out")
	case x.path == "/write" && status == http.StatusOK && user != x.user:
		b.fatalf("a form of %q acted as %q", x.user, user)
	case x.path == "/write" && status == http.StatusOK && user == b.user && ofThisLogin:
		b.written = append(b.written, x.form.Get("name"))
	}
	for _, c := range webtest.Cookies(x.response) {
		if token := registry.Token(c.Value); token != "" && b.rights[token] == nil {
			b.rights[token], b.tokens = append(b.rightsOf(token), ""), append(b.tokens, token)
		}
	}
	if len(b.tokens) > 0 {
		b.audit(b.tokens[b.random.IntN(len(b.tokens))])
	}
}

// isCurrent reports whether a cookie is one of a conversation that has not ended.
func (b *browser) isCurrent(value string) bool {
	c, _ := b.conversations.PeekID(b.t.Context(), registry.Token(value).ID())
	return !c.Anonymous()
}

// rightsOf looks at a token without using it. It returns nil if that opens nothing.
func (b *browser) rightsOf(token registry.Token) []string {
	c, err := b.conversations.Peek(context.WithValue(b.t.Context(), port.UnshownKey{}, true), token)
	if err != nil {
		return nil
	}
	rights := append([]string{""}, c.Identity.Roles...)
	for method, at := range c.Methods() {
		rights = append(rights, fmt.Sprint("proof ", method, at.UnixMilli()))
	}
	return rights
}

func (b *browser) audit(token registry.Token) {
	for _, right := range b.rightsOf(token) {
		if !slices.Contains(b.rights[token], right) {
			b.fatalf("the token %s has gained %q", string(token), right)
		}
	}
}

var fieldValue = regexp.MustCompile(`value="([^"]*)"`)

func (b *browser) see(x *exchange) {
	switch lines := strings.Split(x.response.Body.String(), "\n"); {
	case x.response.Code != http.StatusOK:
	case x.page:
		b.shown, b.field = lines[0], fieldValue.FindStringSubmatch(lines[1])[1]
	}
	if size := len(b.jar.Request("/").Header.Get("Cookie")); size > 4096 {
		b.fatalf("the Cookie header has %d bytes", size)
	}
}

// shop fills a cart from several tabs at once. A write counts if its answer has arrived.
func (b *browser) shop() {
	b.written = nil
	arrived := b.arrived
	defer func() { b.arrived = arrived }()
	first := b.serial
	b.arrived = func(x *exchange) {
		var serial int
		if _, err := fmt.Sscanf(x.form.Get("name"), "w%d", &serial); err == nil && serial > first && x.path == "/cart" && x.response.Code == http.StatusOK {
			b.written = append(b.written, x.form.Get("name"))
		}
	}
	for range b.random.IntN(5) {
		b.send(b.request(http.MethodPost, "/cart"))
		for b.random.IntN(2) == 0 && b.move() {
		}
	}
	for slices.ContainsFunc(slices.Concat(b.requests, b.responses), func(x *exchange) bool { return x.path == "/cart" }) {
		b.move()
	}
}

// logIn tries until a page shows the user. After each try, the answer may be lost or still on its way.
func (b *browser) logIn() {
	twoFactors := b.random.IntN(2) == 0
	if twoFactors {
		b.atOnce(b.request(http.MethodPost, "/password"))
	}
	for try := 0; ; try++ {
		x := b.request(http.MethodPost, map[bool]string{false: "/login", true: "/code"}[twoFactors])
		if try == 2 { // with repeats, more would use up the tries at a code
			if w := b.atOnce(x); w.Code != http.StatusOK {
				b.fatalf("the user cannot log in")
			}
		} else {
			x.cookies, x.sent = maps.Clone(b.jar), b.now()
			b.responses = append(b.responses, b.serve(*x))
			for b.random.IntN(3) > 0 && b.move() {
			}
		}
		if b.atOnce(b.page()).Code == http.StatusOK {
			b.loggedIn = b.now()
			b.responses = slices.DeleteFunc(b.responses, b.logsInAgain)
			return
		} else if try == 2 {
			b.fatalf("the login did not last")
		}
		b.wait(time.Duration(b.random.IntN(60)) * time.Second)
	}
}

// logsInAgain reports whether a response has a later login than the browser's. Like any login, that would start afresh.
func (b *browser) logsInAgain(x *exchange) bool {
	if x.path != "/login" || x.response.Code != http.StatusOK {
		return false
	}
	theirs := webtest.Jar{}
	theirs.Receive(x.response)
	other, _ := b.conversations.PeekID(b.t.Context(), registry.Token(theirs["__Host-rollcall"]).ID())
	return other != nil && !slices.ContainsFunc(slices.Collect(maps.Values(b.jar)), func(token string) bool {
		own, _ := b.conversations.PeekID(b.t.Context(), registry.Token(token).ID())
		return !own.Anonymous() && (own.ID == other.ID || own.Created.After(other.Created))
	})
}

var changes = strings.Fields("/write /write /write /step-up /step-up /switch /switch /step-up-and-switch /impersonate /stop")

// work makes changes from several tabs, and leaves some on their way.
func (b *browser) work() {
	for range 60 {
		switch n := b.random.IntN(20); {
		case n < 4:
			b.send(b.request(http.MethodPost, changes[b.random.IntN(len(changes))]))
		case n < 6:
			b.send(b.request(http.MethodGet, []string{"/", "/rotate"}[b.random.IntN(2)]))
		case n < 7:
			b.send(b.page())
		case n < 9:
			b.atOnce(b.request(http.MethodGet, "/"))
		case n < 10:
			b.wait(time.Duration(b.random.IntN(15)) * time.Second)
		default:
			b.move()
		}
	}
}

// isStillThere checks that the user is logged in, with all that was written.
func (b *browser) isStillThere() {
	b.atOnce(b.request(http.MethodPost, "/stop"))
	w := b.atOnce(b.page())
	lines := strings.Split(w.Body.String(), "\n")
	if w.Code != http.StatusOK || lines[0] != b.user {
		b.fatalf("the page shows %q", lines[0])
	}
	for _, name := range b.written {
		if !slices.Contains(strings.Fields(lines[2]), name) {
			b.fatalf("the write %s is lost", name)
		}
	}
	b.tally["writes"] += len(b.written)
}

// logOut sends a logout with the cookies that the browser has or had, and does not wait for the answer.
func (b *browser) logOut(cookies webtest.Jar) {
	x := b.request(http.MethodPost, "/logout")
	x.cookies, b.loggedIn = cookies, time.Time{}
	b.responses = append(b.responses, b.serve(*x))
	for _, token := range b.jar {
		if b.isCurrent(token) {
			b.fatalf("the logout has left %s", token)
		}
	}
}

// play is a day in which the user logs in twice. Answers from the first time may arrive during the second.
func (b *browser) play() {
	for _, last := range []bool{false, true} {
		b.shop()
		b.logIn()
		b.isStillThere()
		b.work()
		b.flushRequests()
		for last && b.move() {
		}
		if b.isStillThere(); !last {
			// A login that is on its way would start a conversation after the logout.
			b.responses = slices.DeleteFunc(b.responses, func(x *exchange) bool { return x.path == "/login" || x.path == "/code" })
			cookies := maps.Clone(b.jar)
			b.atOnce(b.request(http.MethodGet, "/rotate"))
			b.atOnce(b.page())
			b.wait(2 * grace)
			b.logOut(cookies)
		}
	}
	b.atOnce(b.request(http.MethodPost, "/switch"))
	b.atOnce(b.page())
}

// finish follows play, once the grace is over. Only the browser's own token is left then.
func (b *browser) finish() {
	b.isStillThere()
	current := registry.Token(b.jar["__Host-rollcall"])
	for _, token := range b.tokens {
		if b.audit(token); token != current && token.ID() == current.ID() && b.rightsOf(token) != nil {
			b.fatalf("the old token %s still works", string(token))
		}
	}
	for name, value := range b.jar {
		if strings.HasPrefix(name, "__Host-rollcall.") && value != string(current) || strings.Contains(name, "-actor") {
			b.fatalf("the cookie %s is left over", name)
		}
	}
}
