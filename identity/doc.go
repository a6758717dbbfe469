// Package identity says who a user is and how that is established.
//
// A [Password] never prints or serialises, and a failed login does not tell an
// unknown user from a wrong password. The values of a [Subject]'s Data stay out
// of logs and JSON.
//
// An [Identity] is a user ID with memberships and roles. An [Authenticator]
// turns credentials into one. [DirectoryAuthenticator] is the default, over any
// [Directory]: the htpasswd and LDAP packages, or an app's own database.
//
// The package uses the standard library only.
package identity
