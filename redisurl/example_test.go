package redisurl_test

import (
	"fmt"

	"github.com/rollcall/rollcall/redisurl"
)

func ExampleRedact() {
	fmt.Println(redisurl.Redact("rediss+sentinel://app:secret@one,two/main?dial_timeout=3s"))
	// Output: rediss+sentinel://app:xxxxx@one:26379,two:26379/main
}
