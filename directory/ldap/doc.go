// Package ldap is an [identity.Directory] on an LDAP server.
//
// Passwords travel only over verified TLS, unless the app opts out by name. What
// a user types is escaped in every filter, an empty password is never sent, and
// the user ID is the directory's spelling.
//
// It searches for the user's entry, then binds as that entry to check the
// password. Each call uses a connection of its own, so a restarted server needs
// no recovery and there is nothing to close. Referrals are not followed.
package ldap
