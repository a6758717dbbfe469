// Package e2e holds tests that run the library in several processes, against
// real servers.
package e2e
