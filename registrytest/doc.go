// Package registrytest gives an app's tests the real registry, on an in-process
// Redis whose clock moves only when the test says so, and requests that are logged in.
package registrytest
