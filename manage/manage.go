package manage

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/rollcall/rollcall/apptoken"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// Config sets up the API.
type Config struct {
	// Manager returns the name of the service that sent a request, or false if that may not use the API.
	// The OpenAPI document says that it goes by Basic authentication. Required.
	Manager func(*http.Request) (name string, ok bool)
	// Sessions makes the cookie of a browser's login. Default: one with the default settings.
	Sessions *httpsession.Manager
	// Apps issues the tokens of an app's login. Default: one with the default settings.
	Apps *apptoken.Issuer
	// History answers for a user's history. Default: those routes give 501.
	History *history.Log
}

type api struct {
	Config
	reg           *registry.Registry
	conversations *registry.ConversationRegistry
	huma          huma.API
	routes        *http.ServeMux
}

// New returns the handler for all paths that start with /v1/.
func New(reg *registry.Registry, cfg Config) (_ http.Handler, err error) {
	switch {
	case reg.Logger() == nil:
		return nil, errors.New("manage: the Registry is nil, or did not come from registry.New")
	case cfg.Manager == nil:
		return nil, errors.New("manage: Config.Manager is nil")
	}
	if cfg.Sessions == nil {
		cfg.Sessions, err = httpsession.New(reg, httpsession.Config{})
	}
	if cfg.Apps == nil && err == nil {
		cfg.Apps, err = apptoken.New(reg, apptoken.Config{})
	}
	if err != nil {
		return nil, err
	}
	cfg.Sessions = cfg.Sessions.Unmarked() // the answer to a login has room for one cookie
	a := &api{Config: cfg, reg: reg, conversations: reg.Conversations, routes: http.NewServeMux()}
	a.huma = humago.New(a.routes, huma.Config{
		OpenAPI: &huma.OpenAPI{
			OpenAPI: "3.1.0",
			Info:    &huma.Info{Title: "Rollcall management API", Version: "1", Description: "A conversation is one login on one device. Times are Unix seconds."},
			Components: &huma.Components{
				Schemas:         huma.NewMapRegistry("#/components/schemas/", huma.DefaultSchemaNamer),
				SecuritySchemes: map[string]*huma.SecurityScheme{"manager": {Type: "http", Scheme: "basic"}},
			},
			Security: []map[string][]string{{"manager": {}}},
		},
		Formats:       map[string]huma.Format{"application/json": huma.DefaultJSONFormat, "json": huma.DefaultJSONFormat},
		DefaultFormat: "application/json",
		Transformers:  []huma.Transformer{withoutValues},
	})
	a.huma.UseMiddleware(a.readQuery)
	a.addLogin()
	a.addLogout()
	a.addConversations()
	a.addAttributes()
	a.addUsers()
	a.addTags()
	a.addHistory()

	document, err := json.MarshalIndent(a.huma.OpenAPI(), "", "  ")
	a.routes.HandleFunc("GET /v1/openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(append(document[:len(document):len(document)], '\n')) // fails only if the client has gone
	})
	return a, err
}

// route adds an operation, to the handlers and to the document.
func route[In, Out any](a *api, pattern string, op huma.Operation, handle func(context.Context, *In) (*Out, error)) {
	op.Method, op.Path, _ = strings.Cut(pattern, " ")
	if strings.Contains(strings.ReplaceAll(op.Path, "{id}", ""), "{") {
		op.Parameters = append(op.Parameters, encodingParameter)
	}
	op.MaxBodyBytes = cmp.Or(op.MaxBodyBytes, maxBody)
	huma.Register(a.huma, op, func(ctx context.Context, in *In) (*Out, error) {
		if op.Method != http.MethodGet { // a change that has arrived is finished
			ctx = context.WithoutCancel(ctx)
		}
		out, err := handle(ctx, in)
		if err != nil {
			return nil, a.problem(ctx, pattern, err)
		}
		return out, nil
	})
}

// maxBody has room for the largest attribute, with JSON's escapes.
const maxBody = 4 << 20

type managerKey struct{}

func (a *api) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	manager, ok := a.Manager(r)
	if !ok {
		w.Header().Set("WWW-Authenticate", `Basic realm="rollcall managers"`)
		writeProblem(w, http.StatusUnauthorized, "give a manager's name and secret")
		return
	}
	r = withEscapedPath(r.WithContext(context.WithValue(r.Context(), managerKey{}, manager)))
	if handler, pattern := a.routes.Handler(r); pattern == "" || strings.Contains(r.URL.Path, "//") {
		refuseRoute(w, r, handler)
		return
	}
	a.routes.ServeHTTP(w, r)
}
