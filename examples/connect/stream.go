package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"connectrpc.com/connect/v2"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/rollcall/rollcall/registry"
)

// endWithConversation is an interceptor. It ends a stream when its conversation
// ends, on whichever instance, and tells the client why.
func (a *app) endWithConversation(next connect.ServerFunc) connect.ServerFunc {
	return func(ctx context.Context, spec connect.Spec, stream connect.ServerStream) error {
		conversation, ok := registry.FromContext(ctx)
		if !ok || spec.StreamType == connect.StreamTypeUnary {
			return next(ctx, spec, stream)
		}
		ctx, cancel := a.reg.Conversations.Watch(ctx, conversation)
		defer cancel()
		if _, r := exchangeOf(ctx); r.ProtoMajor >= 2 {
			stop := context.AfterFunc(ctx, func() { _ = r.Body.Close() }) // wakes a handler that waits in Receive
			defer stop()
		}
		err := next(ctx, spec, watchedStream{stream, ctx})
		switch cause := context.Cause(ctx); {
		case errors.Is(cause, registry.ErrNotFound):
			reason, _ := registry.EndReason(cause)
			return connect.Errorf(connect.CodeUnauthenticated, "the conversation has ended: %s", cmp.Or(reason, "unknown"))
		case errors.Is(cause, registry.ErrUnavailable):
			return errUnavailable
		}
		return err
	}
}

// watchedStream passes no message once ctx has ended, even for a handler that ignores ctx.
type watchedStream struct {
	connect.ServerStream
	ctx context.Context
}

func (s watchedStream) Receive(message any) error {
	err := s.ServerStream.Receive(message)
	return cmp.Or(s.ctx.Err(), err)
}

func (s watchedStream) Send(message any) error {
	if err := s.ctx.Err(); err != nil {
		return err
	}
	return s.ServerStream.Send(message)
}

// Clock sends the time, once a second.
func (*app) Clock(ctx context.Context, _ connect.Spec, stream connect.ServerStream) error {
	if err := stream.Receive(new(emptypb.Empty)); err != nil {
		return err
	}
	for seconds := time.Tick(time.Second); ; {
		if err := stream.Send(timestamppb.Now()); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-seconds:
		}
	}
}

// Echo sends back each message that it gets.
func (*app) Echo(_ context.Context, _ connect.Spec, stream connect.ServerStream) error {
	for {
		message := new(wrapperspb.StringValue)
		if err := stream.Receive(message); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := stream.Send(message); err != nil {
			return err
		}
	}
}
