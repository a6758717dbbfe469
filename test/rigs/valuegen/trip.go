package valuegen

// Trip is what became of one Case in a program of its own.
type Trip struct {
	Type   string
	Stored []byte // nil if the codec refused the value
	Read   string // the JSON of what came back; empty after an error
	Whole  bool   // whether that equals the value
}
