// Rollcall-dex is Dex with one client, "app" with the secret "secret", and one user,
// Alice@Example.test with the password "password". It writes its pages into the working directory.
//
//	rollcall-dex ADDRESS REDIRECT_URL
package main

import (
	"context"
	"log"
	"net/http"
	"os"
	"testing/fstest"

	"github.com/dexidp/dex/server"
	"github.com/dexidp/dex/storage"
	"github.com/dexidp/dex/storage/memory"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/sirupsen/logrus"
	"golang.org/x/crypto/bcrypt"
)

// pages stand in for Dex's own, so that the program does not need the module cache to run.
var pages = fstest.MapFS{
	"static":                  {Mode: os.ModeDir},
	"themes/coreos":           {Mode: os.ModeDir},
	"templates/password.html": {Data: []byte(`<form method="post" action="{{.PostURL}}"><input name="login"><input name="password" type="password"></form>`)},
	"templates/error.html":    {Data: []byte(`{{.ErrType}}: {{.ErrMsg}}`)},
	"templates/approval.html": {},
	"templates/login.html":    {},
	"templates/oob.html":      {},
}

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: rollcall-dex ADDRESS REDIRECT_URL")
	}
	address, redirectURL, logger := os.Args[1], os.Args[2], logrus.New()
	check(os.CopyFS("web", pages))
	hash, err := bcrypt.GenerateFromPassword([]byte("password"), bcrypt.DefaultCost) // Dex refuses a lower cost
	check(err)

	store := storage.WithStaticClients(memory.New(logger), []storage.Client{{ID: "app", Secret: "secret", RedirectURIs: []string{redirectURL}}})
	store = storage.WithStaticPasswords(store, []storage.Password{{UserID: "1", Username: "alice", Email: "Alice@Example.test", Hash: hash}}, logger)
	store = storage.WithStaticConnectors(store, []storage.Connector{{ID: "local", Type: server.LocalConnector, Name: "Email"}})
	dex, err := server.NewServer(context.Background(), server.Config{
		Issuer: "http://" + address + "/dex", Storage: store, SkipApprovalScreen: true,
		Web: server.WebConfig{Dir: "web"}, Logger: logger, PrometheusRegistry: prometheus.NewRegistry(),
	})
	check(err)
	check(http.ListenAndServe(address, dex))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
