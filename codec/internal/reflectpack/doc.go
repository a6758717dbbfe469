// Package reflectpack walks Go values by reflection, to and from MessagePack.
// The rules that it follows are documented on codec.Msgpack.
//
// An encoding is a MessagePack value, followed by the byte [version]. Ordinary
// MessagePack in it, a plain form, means what the same data means in JSON, so a
// type with JSON or text methods reads it through those. The rest is marked by a
// header that is wider than it needs to be:
//
//	extension J          the JSON that a type's methods give
//	array [J, plain]     the same, and a plain form that is more exact; J is empty if there is no JSON
//	bytes                an array of bytes, which JSON lists; those of a slice are not marked
//	key NAME, a map      an embedded struct, whose fields count as the outer one's
//	key NAME, nil        a field that JSON leaves out because it is empty
//	key "\x00", bytes    the struct's JSON; the map has only the fields that this loses
//
// A time with an offset from UTC is the extension Z; see time.go. old.go reads
// what earlier releases wrote.
//
// The msgpack library reads and writes each scalar, header and time. Its own
// walk is not used: it follows cycles, believes stored lengths, truncates
// numbers, orders few maps and knows no JSON methods.
package reflectpack
