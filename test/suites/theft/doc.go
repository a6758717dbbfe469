// Package theft tests promise P11 against the real middleware, on several instances and real servers.
// A seeded simulation plays honest browsers on a bad link, and thieves beside them.
package theft
