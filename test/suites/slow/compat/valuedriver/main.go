// Command valuedriver puts generated values through the codec of the release that it is
// built with, and prints what was stored and what came back.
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
	for seed := range trips {
		c, trip := valuegen.New(uint64(seed)), &trips[seed]
		trip.Stored, _ = codec.Msgpack{}.Marshal(c.Value) // nil if it is refused
		t := reflect.TypeOf(c.Value).Elem()
		trip.Type = t.String()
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
