package codec_test

import (
	"crypto/rand"
	"fmt"
	"log"

	"github.com/rollcall/rollcall/codec"
)

func ExampleMsgpack() {
	type Line struct {
		Product string
		Count   int
		Coupon  string `json:"-"`
	}
	var c codec.Msgpack
	data, err := c.Marshal(Line{Product: "apple", Count: 300, Coupon: "never stored"})
	if err != nil {
		log.Fatal(err)
	}

	var line Line
	err = c.Unmarshal(data, &line)
	fmt.Printf("%+v %v\n", line, err)

	type Narrow struct{ Count int8 }
	fmt.Println(c.Unmarshal(data, new(Narrow)))
	// Output:
	// {Product:apple Count:300 Coupon:} <nil>
	// codec: cannot decode codec_test.Narrow: field Count: found a number that int8 cannot hold exactly
}

func ExampleKeyRing() {
	random := make([]byte, 32) // an app reads these from its secret store
	_, _ = rand.Read(random)
	secret, err := codec.NewSecret(random)
	if err != nil {
		log.Fatal(err)
	}
	key := codec.Key{ID: "1", Secret: secret}
	ring, err := codec.NewKeyRing(key)
	if err != nil {
		log.Fatal(err)
	}

	sealed := ring.Seal([]byte("three apples"), []byte("alice's cart"))
	opened, err := ring.Open(sealed, []byte("alice's cart"))
	fmt.Println(string(opened), err)
	_, err = ring.Open(sealed, []byte("bob's cart"))
	fmt.Println("opens elsewhere:", err == nil)
	fmt.Println(key)
	// Output:
	// three apples <nil>
	// opens elsewhere: false
	// {1 [redacted]}
}
