package main

import (
	"html"
	"html/template"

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

// greeting has the Manager's FormField in the form that acts as the user.
func greeting(name string, formField template.HTML) string {
	return `<!doctype html><title>Hello</title>
<p>Hello, ` + html.EscapeString(name) + `. <a href="/account">Your account</a></p>
<form method="post" action="/logout"><button>Log out</button></form>
<form method="post" action="/admin/sign-out/bob">` + string(formField) + `<button>Sign bob out everywhere</button></form>`
}
