// Package servicejwt signs short-lived JWTs that say whose a conversation is. A service behind a proxy
// can verify one with a public key, and so need not trust a header or reach Redis.
//
// The tokens follow RFC 9068. They cannot be revoked, so one outlives a logout by up to five minutes.
package servicejwt
