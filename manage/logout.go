package manage

import (
	"context"
	"net/http"
	"net/url"

	"github.com/danielgtaylor/huma/v2"
)

type logoutRequest struct {
	Cookie string `json:"cookie" maxLength:"65536" doc:"The browser's Cookie header."`
}

type logoutAnswer struct {
	SetCookies []string `json:"set_cookies" nullable:"false" doc:"The values of the Set-Cookie headers that delete the cookies."`
}

func (a *api) addLogout() {
	route(a, "POST /v1/logout", huma.Operation{OperationID: "logOut", Summary: "Log a browser out, at its user's wish"},
		func(ctx context.Context, in *body[logoutRequest]) (*body[logoutAnswer], error) {
			w := headerOnly{"Set-Cookie": {}}
			err := a.Sessions.Logout(w, browserWith(ctx, in.Body.Cookie))
			return &body[logoutAnswer]{logoutAnswer{w["Set-Cookie"]}}, err
		})
}

// browserWith returns a request for the middleware, which has nothing but a browser's cookies.
func browserWith(ctx context.Context, cookies string) *http.Request {
	return (&http.Request{Method: http.MethodGet, URL: &url.URL{Path: "/"}, Header: http.Header{"Cookie": {cookies}}, Body: http.NoBody}).WithContext(ctx)
}
