package grpcsession

import (
	"context"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

// Proof is what a call needs beyond a login, as [registry.Conversation.ProvedWithin]
// judges it. The zero value asks for nothing, and is the only one that an impersonation meets.
type Proof struct {
	// Method is how the user must have proved who they are, such as
	// [identity.MethodOneTimeCode]. Default: in any way.
	Method string
	// MaxAge is how long ago that may have been. Default: at any time.
	MaxAge time.Duration
}

// The names are RFC 9470's. The domain is not errorDomain, all of which [EndReason] takes for ends.
const (
	proofDomain            = "proof.rollcall"
	insufficient           = "insufficient_user_authentication"
	methodParam, ageParam  = "acr_values", "max_age"
	authenticateTrailerKey = "www-authenticate"
)

// MissingProof returns, on a client, the proof for want of which a call or a stream was
// refused. The conversation is live: have the user give that proof, and call again with the
// new token. MaxAge is rounded down to seconds, but not to zero.
func MissingProof(err error) (Proof, bool) {
	info := errorInfo(err, proofDomain)
	if info.GetReason() != strings.ToUpper(insufficient) {
		return Proof{}, false
	}
	method, err := url.PathUnescape(info.GetMetadata()[methodParam])
	p := Proof{Method: method}
	if age, ok := info.GetMetadata()[ageParam]; ok && err == nil {
		p.MaxAge, err = time.ParseDuration(age + "s")
		p.MaxAge = max(p.MaxAge, time.Nanosecond)
	}
	if err != nil {
		return Proof{}, false
	}
	return p, true
}

// afterQueryEscape gives a method the form that it has in package httpsession.
var afterQueryEscape = strings.NewReplacer("+", "%20", "%40", "@", "%3A", ":")

// demand sets the call's trailer, and returns the status that asks for p.
func (p Proof) demand(call context.Context) error {
	info := &errdetails.ErrorInfo{Domain: proofDomain, Reason: strings.ToUpper(insufficient), Metadata: map[string]string{}}
	var params string
	add := func(name, value string) {
		info.Metadata[name] = value
		params += fmt.Sprintf(`, %s="%s"`, name, value)
	}
	if p.Method != "" {
		add(methodParam, afterQueryEscape.Replace(url.QueryEscape(p.Method)))
	}
	if p.MaxAge != 0 {
		add(ageParam, strconv.FormatInt(int64(max(p.MaxAge/time.Second, 0)), 10))
	}
	// It fails only if the caller has gone.
	_ = grpc.SetTrailer(call, metadata.Pairs(authenticateTrailerKey, `Bearer error="`+insufficient+`"`+params))
	return unauthenticatedWith("the user must authenticate again"+params, info)
}
