// Package compat has only tests. They hold the working tree to the two promises
// of CONTRIBUTING.md: its exported API is compared with the release's, and the
// program in ./driver is built against both, and run twice on one Redis.
// ./valuedriver is built likewise, and the two exchange values of generated types.
//
// The release comes from the clone's history, so they need git.
//
// To cover another call, give it an Op in ./protocol, a case in the driver, and
// a row in scenarios. The driver may use only what the release exports.
package compat
