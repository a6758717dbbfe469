package codec

// Codec encodes attribute values. It must be safe for concurrent use, and
// every instance that shares a registry must use the same one.
type Codec interface {
	// Marshal returns the encoding of v.
	Marshal(v any) ([]byte, error)
	// Unmarshal decodes data into the value that v points to. It must neither
	// modify data nor keep a reference to it.
	Unmarshal(data []byte, v any) error
}
