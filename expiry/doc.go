// Package expiry runs a logout, somewhere in the cluster, for every
// conversation that ends.
//
// However a user's conversation ends, one [Listener] of each group gets one event,
// with the reason, the identity and the attributes. It is delivered once when nothing
// fails, and again, with the same ID, after a handler's error or a crash. That
// holds with keyspace notifications off or lost, and with every instance down
// for up to the registry's Retention.
//
// Ended conversations wait in Redis until their logout has succeeded.
// Messages, timers and notifications only wake the listeners; a sweep finds whatever they miss.
package expiry
