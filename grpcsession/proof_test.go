package grpcsession_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func requiring(p grpcsession.Proof) grpcsession.Config {
	return grpcsession.Config{Public: always, RequireProof: func(string) grpcsession.Proof { return p }}
}

func TestAMethodCanRequireAProof(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		recent := c.serve(requiring(grpcsession.Proof{MaxAge: time.Hour}), service{})
		otp := c.serve(requiring(grpcsession.Proof{Method: "otp"}), service{})
		recentOTP := c.serve(requiring(grpcsession.Proof{Method: "otp", MaxAge: time.Hour}), service{})
		want := func(token registry.Token, passes ...bool) {
			t.Helper()
			for i, client := range []pb.TestServiceClient{recent, otp, recentOTP} {
				wantBoth(c.as(token), t, client, map[bool]string{true: "user:alice", false: "Unauthenticated"}[passes[i]])
			}
		}
		alice := identity.Identity{UserID: "alice"}
		want("", false, false, false)
		unknown, _ := c.logIn("alice", registry.AuthenticatedAt(time.Time{}))
		want(unknown, false, false, false)

		old, conv := c.logIn("alice", registry.WithMethods("otp"), registry.AuthenticatedAt(time.Unix(1e9, 0)))
		want(old, false, true, false)
		confirmed, _, err := c.other.Reauthenticate(t.Context(), old, alice, registry.WithMethods("pwd"))
		assert.Check(err)
		want(confirmed, true, true, false)
		stepped, _, err := c.other.Reauthenticate(t.Context(), confirmed, alice, registry.WithMethods("otp"))
		assert.Check(err)
		want(stepped, true, true, true)
		want(confirmed, true, true, false) // it has gained nothing

		admin, _ := c.logIn("root", registry.WithMethods("otp"))
		impersonation, _, err := c.other.Impersonate(t.Context(), admin, alice)
		assert.Check(err)
		want(impersonation, false, false, false)
		pending, _, err := c.other.CreatePending(t.Context(), alice, registry.WithMethods("otp"))
		assert.Check(err)
		want(pending, false, false, false)

		assert.Check(c.other.End(t.Context(), conv.ID))
		_, err = otp.UnaryCall(c.as(stepped), &pb.SimpleRequest{})
		_, missing := grpcsession.MissingProof(err)
		assert.Equal(t, "after the end", fmt.Sprint(outcome("", err), " ", missing), "Unauthenticated logout false")
	})
}

func TestTheClientIsToldWhatIsMissing(t *testing.T) {
	c, server := onMiniredis(t)
	token, _ := c.logIn("alice")
	server.Advance(2 * time.Minute)
	for params, p := range map[string]grpcsession.Proof{
		`max_age="60"`:                          {MaxAge: time.Minute},
		`max_age="0"`:                           {MaxAge: time.Nanosecond},
		`acr_values="urn:otp", max_age="3600"`:  {Method: "urn:otp", MaxAge: time.Hour},
		`acr_values="a%20%22b%22%2B%0D%0A%FF@"`: {Method: "a \"b\"+\r\n\xff@"},
	} {
		client := c.serve(requiring(p), service{})
		verify := func(err error, trailer metadata.MD) {
			got, _ := grpcsession.MissingProof(err)
			assert.Equal(t, "the proof", got, p)
			assert.Equal(t, "the trailer", strings.Join(trailer.Get("www-authenticate"), "|"), `Bearer error="insufficient_user_authentication", `+params)
			details := status.Convert(err).Details()
			if info := details[0].(*errdetails.ErrorInfo); len(details) != 1 || info.GetDomain() != "proof.rollcall" {
				t.Errorf("a client may take %v for an end", details)
			}
		}
		var trailer metadata.MD
		_, err := client.UnaryCall(c.as(token), &pb.SimpleRequest{}, grpc.Trailer(&trailer))
		verify(err, trailer)
		stream := assert.Must(client.FullDuplexCall(c.as(token)))
		_, err = stream.Recv()
		verify(err, stream.Trailer())
	}
}

func TestAProofDoesNotStandInForAllow(t *testing.T) {
	c, _ := onMiniredis(t)
	cfg := requiring(grpcsession.Proof{MaxAge: time.Hour})
	cfg.Allow = func(string, identity.Identity) bool { return false }
	token, _ := c.logIn("alice")
	wantBoth(c.as(token), t, c.serve(cfg, service{}), "PermissionDenied")
}

func TestAMalformedDemandIsNone(t *testing.T) {
	errs := []error{nil, status.Error(codes.Unauthenticated, "no")}
	for _, params := range []map[string]string{{"max_age": "soon"}, {"max_age": "99999999999999999999"}, {"acr_values": "%"}} {
		info := &errdetails.ErrorInfo{Domain: "proof.rollcall", Reason: "INSUFFICIENT_USER_AUTHENTICATION", Metadata: params}
		errs = append(errs, assert.Must(status.New(codes.Unauthenticated, "").WithDetails(info)).Err())
	}
	for i, err := range errs {
		if p, ok := grpcsession.MissingProof(err); ok {
			t.Errorf("error %d gave %v", i, p)
		}
	}
}

func TestAStepUpWhoseResponseWasLostCanBeRepeated(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		old, conv := c.logIn("alice")
		stepUp := c.serve(grpcsession.Config{Public: always}, service{unary: func(ctx context.Context) (string, error) {
			token, _, err := c.reg.Conversations.Reauthenticate(ctx, old, conv.Identity, registry.WithMethods("otp"))
			return string(token), err
		}})
		guarded := c.serve(requiring(grpcsession.Proof{Method: "otp"}), service{})
		call(c.as(old), stepUp)
		wantBoth(c.as(registry.Token(call(c.as(old), stepUp))), t, guarded, "user:alice")
		wantBoth(c.as(old), t, guarded, "Unauthenticated")
	})
}
