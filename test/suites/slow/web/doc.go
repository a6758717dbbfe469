// Package web has only tests. They run package httpsession under a router and a
// WebSocket library, which the library's own module must not require.
package web
