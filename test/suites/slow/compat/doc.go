// Package compat has only tests. They hold the working tree to the two promises of
// CONTRIBUTING.md: programs keep working, and data keeps opening.
//
// For the first, the exported API is compared with that of the last release. For the second,
// ./app is built against each release, stores something on a real Redis and is killed.
// The same app, compiled into the test, then takes over. ./valuedriver does likewise for
// attribute values of generated types. A release that is left running must fail loudly
// on today's format, and damage nothing.
//
// The releases come from the clone's history, so the tests need git. They use only the
// public API and Redis commands.
//
// To cover another kind of conversation, add a row to kinds. To cover another call, give it
// an Op and a case in ./app, which may use only what the releases export.
package compat
