// Package behaviour tests the promises of packages registry and expiry through
// their public API, on miniredis, a real server and a three-master Cluster. A few
// tests also run over TLS. A test's name starts with the promise that it shows:
//
//	P1  Every end is followed by a logout.
//	P2  An end is final.
//	P3  Limits are exact.
//	P4  No write is lost.
//	P5  Redis holds no usable token and no password.
//	P6  Failure is never mistaken for an answer.
//	P7  Nothing leaks.
//	P8  One user's trouble is not another's, and overload passes when its cause does.
//	P9  The cache changes no answer.
//
// To run one promise on one backend, with another build of Redis:
//
//	ROLLCALL_TEST_REDIS=/path/to/valkey-server go test -run 'TestP3/cluster' ./test/suites/behaviour
//
// With ROLLCALL_TEST_CACHE=all, every instance has a near cache; with "some", every other one.
// The helpers then read each login until the caches hold it, and a run of the whole suite fails
// if few tests had hits or recalls. The tests of P9 choose their own caches.
package behaviour
