// Package reflectpack walks Go values by reflection, to and from MessagePack.
// The rules that it follows are documented on codec.Msgpack.
//
// A value is written once: in its plain form, which is ordinary MessagePack, or
// as the JSON that its methods give, in an extension. A struct is a map, in
// which a key can be marked by a header wider than it needs:
//
//	marked key    its value
//	NAME          an embedded struct, whose fields count as the outer one's
//	"\x00"        the struct's JSON, as bytes; the map has only the fields that this loses
//
// old.go reads the other shapes that earlier releases wrote.
//
// The msgpack library reads and writes each scalar, header and time. Its own
// walk is not used: it follows cycles, believes stored lengths, truncates
// numbers, orders few maps and knows no JSON methods.
package reflectpack
