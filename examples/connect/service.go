package main

import (
	"context"

	"connectrpc.com/connect/v2"
)

// This file stands in for the code that protoc-gen-connect-go generates from a schema.

const (
	loginProcedure      = "/example.v1.Accounts/Login"
	issueTokenProcedure = "/example.v1.Accounts/IssueToken"
	logoutProcedure     = "/example.v1.Accounts/Logout"
	whoAmIProcedure     = "/example.v1.Accounts/WhoAmI"
	signOutProcedure    = "/example.v1.Accounts/SignOut"
	clockProcedure      = "/example.v1.Accounts/Clock"
	echoProcedure       = "/example.v1.Accounts/Echo"
)

var (
	clockSpec = connect.Spec{Procedure: clockProcedure, StreamType: connect.StreamTypeServer}
	echoSpec  = connect.Spec{Procedure: echoProcedure, StreamType: connect.StreamTypeBidi}
)

func registerAccounts(server *connect.Server, a *app) {
	server.Register(
		unary(loginProcedure, a.Login),
		unary(issueTokenProcedure, a.IssueToken),
		unary(logoutProcedure, a.Logout),
		unary(whoAmIProcedure, a.WhoAmI),
		unary(signOutProcedure, a.SignOut),
		connect.Method{Spec: clockSpec, Handler: a.Clock},
		connect.Method{Spec: echoSpec, Handler: a.Echo},
	)
}

func unary[Request, Response any](procedure string, call func(context.Context, *Request) (*Response, error)) connect.Method {
	return connect.Method{
		Spec: connect.Spec{Procedure: procedure, StreamType: connect.StreamTypeUnary},
		Handler: func(ctx context.Context, _ connect.Spec, stream connect.ServerStream) error {
			request := new(Request)
			if err := stream.Receive(request); err != nil {
				return err
			}
			response, err := call(ctx, request)
			if err != nil {
				return err
			}
			return stream.Send(response)
		},
	}
}
