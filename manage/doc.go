// Package manage is an HTTP API with which a service in any language logs users in, lists and ends their
// conversations, and reads and writes attributes. It describes itself in OpenAPI, at /v1/openapi.json.
//
// A manager can log in as anyone. Serve the API only where your own services reach it.
package manage
