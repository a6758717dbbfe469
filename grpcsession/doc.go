// Package grpcsession makes a call's conversation current in a gRPC server, and
// sends the token from a client.
//
//   - Every method needs a login, unless [Config.Public] says otherwise.
//     [Config.RequireProof] asks for a recent login or a second factor as well.
//   - A logout that has arrived is finished, though the caller has gone.
//   - A stream ends within a second of its conversation, on whichever instance
//     that ends, whatever its handler is doing.
//   - A failure of Redis is Unavailable, never Unauthenticated.
//   - A token travels onward only from a context made by [WithToken], over a
//     connection that has [Credentials].
//
// The token is the one that package httpsession keeps in its cookie, sent as the
// metadata "authorization: Bearer TOKEN". docs/grpc.md is the manual.
package grpcsession
