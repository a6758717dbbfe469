// Package history answers a support desk's and an auditor's questions: why was this user logged out,
// who did that, and from where was the account used?
//
// A [Log] is a group of listeners that stores one [Entry] for each conversation that ends. So it misses
// an end only where a logout would be lost too. An entry holds no token and no attribute, and the registry's key
// ring seals it.
//
// To keep entries in a database of your own instead, call [EntryOf] in a logout handler.
package history
