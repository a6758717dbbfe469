// Package openid logs users in through an OpenID Connect provider, and out again when the
// provider says so.
//
// A [Client] has five handlers, to be mounted under any paths. A login may begin on one
// instance, come back to a second and be ended through a third:
//
//   - [Client.Login] sends the browser to the provider, with PKCE and a nonce. For a user who
//     is logged in, that is a step-up.
//   - [Client.Callback] checks the answer, runs the login chain and starts the conversation.
//   - [Client.Logout] ends it, and sends the browser to log out at the provider too.
//   - [Client.BackChannelLogout] ends the conversations that the provider's logout token names.
//   - [Client.FrontChannelLogout] does so for a provider without a back channel.
//
// [RememberRevocation] keeps the provider from letting a revoked user straight back in.
//
// Until the provider has vouched for a user, nothing is written to Redis. Access and refresh
// tokens are never kept. docs/openid.md has a whole example.
package openid
