package e2e

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/directory/ldap"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/slapdtest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// TestMain makes the test binary an app instance when INSTANCE_ADDR is set.
func TestMain(m *testing.M) {
	if addr := os.Getenv("INSTANCE_ADDR"); addr != "" {
		log.Fatal(runInstance(addr))
	}
	m.Run()
}

// upstream is a module that gets a token at login and revokes it at logout. It
// prints both, for the test to read.
type upstream struct{ login.Func }

func newUpstream(o login.Options) (login.Module, error) {
	return upstream{func(_ context.Context, a *login.Attempt) error {
		a.Subject.Data["upstream"] = o["issuer"] + "-" + rand.Text()
		fmt.Println("issued", a.Subject.Data["upstream"])
		return nil
	}}, nil
}

func (upstream) Logout(_ context.Context, who identity.Identity) error {
	token, ok := who.Subject.Data["upstream"]
	if !ok {
		return login.ErrIgnore
	}
	fmt.Println("revoked", token, who.UserID, who.Subject.Principals)
	return nil
}

func loadChain() (login.Chain, error) {
	ca, err := os.ReadFile(os.Getenv("LDAP_CA"))
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	dir, err := ldap.New(ldap.Config{
		URL: os.Getenv("LDAP_URL"), TLS: &tls.Config{RootCAs: roots}, Timeout: testenv.Patience,
		BindDN: slapdtest.BindDN, BindPassword: identity.NewPassword(slapdtest.BindPassword),
		UserBaseDN: slapdtest.UserBaseDN, GroupBaseDN: slapdtest.GroupBaseDN,
	})
	if err != nil {
		return nil, err
	}
	modules := login.StandardModules(identity.DirectoryAuthenticator{Directory: dir, Roles: identity.GroupRoles{Parent: "platform"}})
	modules["upstream"] = login.Factory{Options: []string{"issuer"}, New: newUpstream}
	return login.LoadChain("testdata/login.conf", "portal", modules)
}

// runInstance answers a posted name and password with a token, and runs logouts.
func runInstance(addr string) error {
	chain, err := loadChain()
	if err != nil {
		return err
	}
	client := redis.NewClient(&redis.Options{Addr: os.Getenv("REDIS_ADDR")})
	reg, err := registry.New(client, registry.Config{IdleTimeout: 5 * time.Second, OpTimeout: testenv.Patience})
	if err != nil {
		return err
	}
	listener := &expiry.Listener{Registry: reg, Logout: func(ctx context.Context, e registry.Ended) error {
		err := chain.Logout(ctx, e.Identity)
		fmt.Println("ended", e.ID, e.Reason, err)
		return err
	}}
	go func() { log.Fatal(listener.Run(context.Background())) }()

	handle := func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		who, err := chain.Login(ctx, identity.Username(r.PostFormValue("name")), identity.NewPassword(r.PostFormValue("password")))
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnauthorized)
			return
		}
		token, _, err := reg.Conversations.Create(ctx, who)
		if err != nil {
			status := http.StatusInternalServerError
			if errors.Is(err, registry.ErrLimit) {
				status = http.StatusConflict
			}
			http.Error(w, errors.Join(err, chain.Logout(ctx, who)).Error(), status)
			return
		}
		_, _ = io.WriteString(w, string(token))
	}
	server := &http.Server{Addr: addr, Handler: http.HandlerFunc(handle), ReadHeaderTimeout: testenv.Patience}
	return server.ListenAndServe()
}
