// Package codec turns attribute values into bytes and back. A value either
// comes back as it was stored or gives an error: stored bytes, however
// damaged, cause no panic, no unbounded allocation and no silently wrong
// number.
//
// [Msgpack] is the default [Codec]. [KeyRing] encrypts values at rest.
package codec
