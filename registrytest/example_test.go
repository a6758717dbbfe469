package registrytest_test

import (
	"context"
	"fmt"
	"log"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

func Example() {
	t := &exampleT{} // in a test, its *testing.T
	defer t.finish()
	ctx := context.Background()

	reg, server := registrytest.New(t, registry.Config{IdleTimeout: 30 * time.Minute})
	token, _, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"})
	if err != nil {
		log.Fatal(err)
	}

	server.Advance(29 * time.Minute)
	_, err = reg.Conversations.Get(ctx, token)
	fmt.Println(err)

	server.Advance(30 * time.Minute)
	_, err = reg.Conversations.Get(ctx, token)
	fmt.Println(err)
	// Output:
	// <nil>
	// rollcall: not found: the conversation has ended (idle)
}

// exampleT is as much of a test as an example needs.
type exampleT struct {
	testing.TB
	cleanups []func()
}

func (*exampleT) Helper()            {}
func (t *exampleT) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }

func (t *exampleT) finish() {
	for _, f := range t.cleanups {
		f()
	}
}
