// Package moving tests the recipes of docs/migrating.md with the real scs and
// gorilla/sessions, while instances with and without Rollcall serve one browser.
package moving
