package main

import (
	"html"

	"github.com/rollcall/rollcall/httpsession"
)

// loginForm posts to the address of its page, which names the page to return to.
func loginForm() string {
	return `<!doctype html><title>Log in</title>
<form method="post">` + string(httpsession.LoginField()) + `
	<label>Name <input name="name"></label>
	<label>Password <input name="password" type="password"></label>
	<button>Log in</button>
</form>`
}

func greeting(name string) string {
	return `<!doctype html><title>Hello</title>
<p>Hello, ` + html.EscapeString(name) + `. <a href="/account">Your account</a></p>
<form method="post" action="/logout"><button>Log out</button></form>
<form method="post" action="/admin/sign-out/bob"><button>Sign bob out everywhere</button></form>`
}
