// Command valuedriver puts generated values through the codec that it is built
// with. Given a file of earlier output, it reads the bytes in that instead of
// its own. The same source builds against the release.
package main

import (
	"encoding/json"
	"log"
	"os"
	"reflect"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

func main() {
	trips := make([]valuegen.Trip, 1000)
	if len(os.Args) > 1 {
		file, err := os.ReadFile(os.Args[1])
		if err == nil {
			err = json.Unmarshal(file, &trips)
		}
		if err != nil {
			log.Fatal(err)
		}
	}
	for seed := range trips {
		c, trip := valuegen.New(uint64(seed)), &trips[seed]
		if len(os.Args) == 1 {
			trip.Stored, _ = codec.Msgpack{}.Marshal(c.Value) // nil if it is refused
		}
		t := reflect.TypeOf(c.Value).Elem()
		trip.Type, trip.Read, trip.Whole = t.String(), "", false
		back := reflect.New(t).Interface()
		if (codec.Msgpack{}).Unmarshal(trip.Stored, back) == nil {
			text, err := json.Marshal(back)
			if err != nil {
				text = []byte(err.Error())
			}
			trip.Read, trip.Whole = string(text), reflect.DeepEqual(back, c.Value)
		}
	}
	if err := json.NewEncoder(os.Stdout).Encode(trips); err != nil {
		log.Fatal(err)
	}
}
