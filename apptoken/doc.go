// Package apptoken gives phone and desktop apps the tokens of OAuth 2.0: a short-lived access token, and a
// refresh token that changes at each use.
//
// An access token is one of the conversation's own. So httpsession with Bearer, grpcsession and introspection accept it, and it
// stops working when the conversation ends. A refresh token opens nothing. It is good only for the next tokens, or to log out.
//
// A refresh token works until a token from its answer has been used, and for ten seconds more. So a lost answer
// or parallel refreshes log nobody out. If it comes back after that, there are two copies of it, and
// the conversation ends as [registry.ReasonStolen].
package apptoken
