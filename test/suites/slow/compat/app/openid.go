//go:build !first

package app

import (
	"context"
	"net"
	"net/http"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
)

func (a *app) serveOpenID(cfg OpenID) error {
	sessions, err := httpsession.New(a.reg, httpsession.Config{InsecureHTTP: true})
	if err != nil {
		return err
	}
	client, err := openid.New(a.reg, sessions, openid.Config{
		Issuer: cfg.Issuer, ClientID: cfg.ClientID, ClientSecret: identity.NewPassword(cfg.ClientSecret),
		RedirectURL: "http://" + cfg.Address + "/callback", KeepIDToken: true, InsecureHTTP: true,
	})
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/login", client.Login)
	mux.HandleFunc("/callback", client.Callback)
	mux.HandleFunc("/backchannel", client.BackChannelLogout)
	mux.Handle("/", sessions.RequireLogin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, _ := sessions.Token(w, r) // the test fails on an empty page
		_, _ = w.Write([]byte(token))
	})))
	socket, err := net.Listen("tcp", cfg.Address)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: mux}
	server.SetKeepAlivesEnabled(false)
	go func() { _ = server.Serve(socket) }()
	context.AfterFunc(a.alive, func() { _ = server.Close() })
	return nil
}
