package manage

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/registry"
)

// withEscapedPath has a request routed by its path as it was sent. Otherwise a name such as "/" or ".."
// would lead to another route.
func withEscapedPath(r *http.Request) *http.Request {
	u := *r.URL
	u.Path, u.RawPath = strings.ReplaceAll(cmp.Or(u.RawPath, u.EscapedPath())+"/", "/../", "/%2E%2E/"), ""
	u.Path = strings.TrimSuffix(strings.ReplaceAll(u.Path, "/./", "/%2E/"), "/")
	r.URL = &u
	return r
}

var (
	encodingParameter = &huma.Param{
		Name: "encoding", In: "query", Schema: &huma.Schema{Type: huma.TypeString, Enum: []any{"base64url"}},
		Description: `The user, tag or attribute in the path is in base64url. That is for "." and "..", which many clients drop from a path, and for bytes that are not UTF-8. "=" is the empty name.`,
	}
	// causeParameters are for a call that ends conversations, or changes roles.
	causeParameters = []*huma.Param{
		{Name: "note", In: "query", Schema: &huma.Schema{Type: huma.TypeString, MaxLength: new(1024)}, Description: "Why, in up to 1,024 bytes, for webhooks and the history."},
		{Name: "by", In: "query", Schema: &huma.Schema{Type: huma.TypeString, MaxLength: new(1024)}, Description: `The person who asked for it. The cause is then by "caller:MANAGER for PERSON".`},
	}
)

func withCause(op huma.Operation) huma.Operation {
	op.Parameters = slices.Clone(causeParameters)
	return op
}

type base64Key struct{}

// readQuery sees to the parameters above. It refuses any that the operation lacks, as a misspelt "except" would sign a user out.
func (a *api) readQuery(c huma.Context, next func(huma.Context)) {
	query, err := url.ParseQuery(c.URL().RawQuery)
	for name, values := range query {
		if !slices.ContainsFunc(c.Operation().Parameters, func(p *huma.Param) bool { return p.In == "query" && p.Name == name }) {
			err = fmt.Errorf("it has the parameter %.20q, which this operation lacks", name)
		} else if len(values) > 1 && name != "except" || values[0] == "" && name != "note" && name != "cursor" {
			err = fmt.Errorf("%s is empty, or given twice", name)
		}
	}
	if encoding := query.Get("encoding"); encoding != "" && encoding != "base64url" {
		err = errors.New("encoding can only be base64url")
	} else if len(query.Get("by")) > 1024 {
		err = errors.New("by has more than 1,024 bytes")
	}
	if err != nil {
		_ = huma.WriteErr(a.huma, c, http.StatusBadRequest, "the query is wrong: "+err.Error()) // fails only if the client has gone
		return
	}
	ctx, cause := context.WithValue(c.Context(), base64Key{}, query.Has("encoding")), registry.Cause{By: "caller:" + managerOf(c.Context()), Note: query.Get("note")}
	if query.Has("by") {
		cause.By += " for " + query.Get("by")
	}
	if c.Method() != http.MethodPost { // what a login displaces, its user has ended
		ctx = registry.WithCause(ctx, cause)
	}
	next(huma.WithContext(c, ctx))
}

func managerOf(ctx context.Context) string { return ctx.Value(managerKey{}).(string) }

// segment is a name in a path, as it was sent.
type segment string

func (s segment) decode(ctx context.Context) (string, error) {
	const maxName = 4 << 10
	name, err := url.PathUnescape(string(s))
	if err == nil && ctx.Value(base64Key{}).(bool) {
		var decoded []byte
		decoded, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(name, "="))
		name = string(decoded)
	}
	if err != nil {
		return "", huma.Error400BadRequest("the name in the path is not encoded as it should be")
	} else if len(name) > maxName {
		return "", huma.NewError(http.StatusRequestURITooLong, fmt.Sprintf("the name in the path has %d bytes; the limit is %d", len(name), maxName))
	}
	return name, nil
}
