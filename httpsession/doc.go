// Package httpsession makes a request's conversation current, as plain net/http
// middleware.
//
//   - A client never chooses its token, and every login gets a new one.
//   - A visitor without a token costs no call to Redis, and creates nothing.
//   - A failure of Redis is a 503 that keeps the cookie, never an anonymous visitor.
//   - A response that is lost or late logs nobody out.
//   - A login that is sent twice gives one conversation, and a logout is finished
//     even if the client hangs up.
//   - A request from another origin has no conversation.
//   - A user's page stays out of shared caches. The ResponseWriter is the server's own.
//
// Put [Manager.Wrap] around the router, call [Manager.Login] and
// [Manager.Logout], guard routes with [Manager.RequireLogin] and its kin, and
// read the conversation with [registry.FromContext]. Tie a stream or a WebSocket
// to it with [registry.ConversationRegistry.Watch].
//
// docs/http.md is the manual, and docs/recipes.md has step-up, second factors, roles
// and impersonation. docs/theft.md has [Config.DetectTheft] and [Config.BindDevice].
// To take over the sessions of another library, see [NewAdopting].
package httpsession
