// Package examples has only tests. They build examples/portal and examples/oidc, and drive
// them as processes. They are here because they need a real Redis or a browser, and an
// example that imported the rigs for those could not be copied.
//
// Run them with -count=1: the test cache does not notice a change in the examples.
package examples
