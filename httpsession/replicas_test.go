package httpsession_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestARepeatedLogoutSucceedsOnlyOnceTheReplicaHasIt(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t)
	reg, err := registry.New(master.NewClient(t), registry.Config{WaitForReplicas: 1, OpTimeout: time.Second})
	if err != nil {
		t.Fatal(err)
	}
	sessions, err := httpsession.New(reg, httpsession.Config{Bearer: true})
	if err != nil {
		t.Fatal(err)
	}
	token, _, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	if err != nil {
		t.Fatal(err)
	}
	logout := func() error {
		r := httptest.NewRequest(http.MethodPost, "/logout", nil)
		r.Header.Set("Authorization", "Bearer "+string(token))
		return sessions.Logout(httptest.NewRecorder(), r)
	}

	for try := range 2 {
		if err := logout(); !errors.Is(err, registry.ErrUnavailable) {
			t.Fatalf("logout %d with no replica gave %v", try+1, err)
		}
	}
	master.StartReplica(t)
	testenv.Eventually(t, "the logout to be confirmed", func() bool { return logout() == nil })
}
