// Package login stacks login modules as JAAS does.
//
// A [Chain] returns an identity only if its modules accept the credentials and
// agree on one user. A module that fails leaves nothing in that identity. The
// chain stores nothing and keeps no password, so an abandoned login holds no
// seat, and [Chain.Logout] runs on any instance from the stored identity alone.
//
// Build a chain in Go from [Default], [IdentitySet], [Certificate], [Principals]
// and your own modules (see [Func]), or read it from a file with [LoadChain].
//
// Modules' panics, and faults that the flags overrule, are logged to the default
// slog logger.
package login
