// Package htpasswd is an [identity.Directory] on Apache's password and group
// files.
//
// A change to either file applies from the next login, and every failed password
// check does the same hashing work, whether or not the user exists. Only bcrypt
// hashes are accepted:
//
//	htpasswd -B -C 12 users.htpasswd alice
//
// Names match exactly, with case, as in Apache. A "!" before a hash disables the
// account. The group line "admins: alice bob" gives both users the membership
// member:/admins.
package htpasswd
