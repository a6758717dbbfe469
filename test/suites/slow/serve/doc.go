// Package serve tests the program "rollcall serve" with the real other side: the
// proxies as deploy/ sets them up, Prometheus's parser, a provider, a browser and a Node app.
package serve
