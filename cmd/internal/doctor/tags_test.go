package doctor

import (
	"testing"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestTheTagIndexIsNoFault(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, notifying...)
	reg, alice := open(t, server), identity.Identity{UserID: "alice"}
	_, _, err := reg.Conversations.Create(t.Context(), alice, registry.WithTags("tenant:acme"))
	assert.OK(t, err)
	_, _, err = reg.Conversations.CreatePending(t.Context(), alice)
	assert.OK(t, err)
	if keys := server.Admin().Keys(t.Context(), "shop:*:tags").Val(); len(keys) != 1 {
		t.Fatalf("the tag indexes are %q", keys)
	}
	listen(t, reg, nil)
	r := await(t, as(t, server.URL(), acl.Rule("shop"), server), nil, "logouts", OK, "")
	r.want(server, "rights", OK, "all that Rollcall needs")
	for _, f := range r.findings {
		if f.Status == Fail {
			t.Errorf("%+v", f)
		}
	}
}
