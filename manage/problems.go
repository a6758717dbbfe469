package manage

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/registry"
)

// problem returns the error of RFC 9457 for one of an operation.
func (a *api) problem(ctx context.Context, pattern string, err error) error {
	if _, ready := errors.AsType[huma.StatusError](err); ready {
		return err
	}
	detail := strings.NewReplacer("rollcall: ", "", "AuthenticatedAt", "auth_time").Replace(err.Error())
	switch {
	case errors.Is(err, registry.ErrUnavailable):
		if ctx.Err() == nil { // a client that hung up is no fault
			a.reg.Logger().ErrorContext(ctx, "manage: Redis did not answer", "route", pattern, "error", err)
		}
		return huma.ErrorWithHeaders(huma.Error503ServiceUnavailable("Redis did not answer; a change may have been made, and is safe to repeat"), http.Header{"Retry-After": {"1"}})
	case errors.Is(err, registry.ErrNotFound):
		return huma.Error404NotFound("there is no such live conversation")
	case errors.Is(err, registry.ErrLimit):
		return huma.Error409Conflict(detail)
	case errors.Is(err, registry.ErrTooLarge):
		return huma.NewError(http.StatusRequestEntityTooLarge, detail)
	case isUnreadable(err):
		a.reg.Logger().ErrorContext(ctx, "manage: cannot read a record", "route", pattern, "error", err)
		return huma.Error500InternalServerError(detail)
	}
	return huma.Error422UnprocessableEntity(detail) // the registry's other errors are about its arguments
}

func isUnreadable(err error) bool {
	return errors.Is(err, registry.ErrSealed) || errors.Is(err, registry.ErrDamaged) || errors.Is(err, registry.ErrNewerFormat)
}

// withoutValues keeps an error from repeating the request, which may hold a cookie and be megabytes long.
func withoutValues(_ huma.Context, _ string, body any) (any, error) {
	if problem, ok := body.(*huma.ErrorModel); ok {
		problem.Errors = problem.Errors[:min(len(problem.Errors), 20)]
		for _, detail := range problem.Errors {
			detail.Value, detail.Location = nil, detail.Location[:min(len(detail.Location), 200)]
		}
		if len(problem.Errors) > 0 { // many clients show only the detail
			problem.Detail += ": " + problem.Errors[0].Location + ": " + problem.Errors[0].Message
		}
	}
	return body, nil
}

func writeProblem(w http.ResponseWriter, status int, detail string) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(huma.ErrorModel{Title: http.StatusText(status), Status: status, Detail: detail}) // fails only if the client has gone
}

// refuseRoute gives the refusal of a ServeMux as a problem.
func refuseRoute(w http.ResponseWriter, r *http.Request, refusal http.Handler) {
	said := headerOnly{}
	refusal.ServeHTTP(said, r)
	if allowed := said.Header().Get("Allow"); allowed != "" {
		w.Header().Set("Allow", allowed)
		writeProblem(w, http.StatusMethodNotAllowed, "the path takes only "+allowed)
		return
	}
	writeProblem(w, http.StatusNotFound, "there is no such path; /v1/openapi.json lists them")
}

// headerOnly is a response of which only the header is kept.
type headerOnly http.Header

func (h headerOnly) Header() http.Header       { return http.Header(h) }
func (headerOnly) Write(p []byte) (int, error) { return len(p), nil }
func (headerOnly) WriteHeader(int)             {}
