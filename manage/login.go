package manage

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

type loginRequest struct {
	User            Text                       `json:"sub" doc:"The user, whom the manager has authenticated."`
	Roles           []Text                     `json:"roles,omitempty" maxItems:"10000"`
	Memberships     []Membership               `json:"memberships,omitempty" maxItems:"10000"`
	Tags            []Text                     `json:"tags,omitempty" maxItems:"64"`
	Methods         []Text                     `json:"amr,omitempty" maxItems:"32" doc:"How the user authenticated, such as pwd."`
	AuthenticatedAt int64                      `json:"auth_time,omitempty" minimum:"1" maximum:"9999999999" doc:"When that was. Default: now."`
	Attributes      map[string]json.RawMessage `json:"attributes,omitempty" maxProperties:"2000"`
	Device          device                     `json:"device,omitzero" doc:"The user's own device, for lists and the history."`
	Client          string                     `json:"client,omitempty" enum:"browser,app" doc:"A browser gets a cookie, and an app gets access and refresh tokens. Default: browser."`
	Cookie          string                     `json:"cookie,omitempty" maxLength:"65536" doc:"The browser's Cookie header. The login then ends the one that the browser had, and keeps a visitor's attributes."`
	Remember        int64                      `json:"remember,omitempty" minimum:"1" maximum:"315360000" doc:"For a browser: the login and its cookie last so many seconds, used or not."`
	IdleTimeout     int64                      `json:"idle_timeout,omitempty" minimum:"1" maximum:"315360000" doc:"Seconds, in place of the server's."`
	Lifetime        int64                      `json:"lifetime,omitempty" minimum:"1" maximum:"315360000" doc:"Seconds, in place of the server's."`
}

type loginAnswer struct {
	Conversation registry.ID `json:"conversation"`
	Token        string      `json:"token,omitempty" doc:"For a browser: the cookie's value."`
	SetCookie    string      `json:"set_cookie,omitempty" doc:"For a browser: the value of a Set-Cookie header."`
	Access       string      `json:"access_token,omitempty" doc:"For an app, as are the next three."`
	Refresh      string      `json:"refresh_token,omitempty"`
	Type         string      `json:"token_type,omitempty"`
	ExpiresIn    int64       `json:"expires_in,omitempty" doc:"Seconds for which the access token works."`
}

type loginInput struct {
	Key  string `header:"Idempotency-Key" maxLength:"4096" doc:"A repeat with the same key, user and amr within 30 seconds gets the same conversation, and tokens of its own."`
	Body loginRequest
}

type loginOutput struct {
	Location string `header:"Location"`
	Body     loginAnswer
}

func (a *api) addLogin() {
	route(a, "POST /v1/conversations", huma.Operation{OperationID: "logIn", Summary: "Log a user in", DefaultStatus: http.StatusCreated}, a.logIn)
}

func (a *api) logIn(ctx context.Context, in *loginInput) (_ *loginOutput, err error) {
	asked := in.Body
	opts, err := asked.options()
	if err != nil {
		return nil, err
	}
	if in.Key != "" {
		secret := sha256.Sum256([]byte(in.Key))
		opts = append(opts, registry.Repeatable(string(secret[:])+managerOf(ctx)))
	}
	login := a.logBrowserIn
	if asked.Client == "app" {
		login = a.logAppIn
	}
	answer, err := login(ctx, identityOf(string(asked.User), asked.Roles, asked.Memberships), asked, opts)
	return &loginOutput{"/v1/conversations/" + string(answer.Conversation), answer}, err
}

func (asked loginRequest) options() ([]registry.Option, error) {
	switch {
	case asked.User == "":
		return nil, errors.New("sub is empty")
	case asked.Remember != 0 && asked.Lifetime != 0:
		return nil, errors.New("give remember or lifetime, not both")
	case asked.Client == "app" && (asked.Cookie != "" || asked.Remember != 0):
		return nil, errors.New("cookie and remember are for a browser, and client is app")
	}
	d := registry.Device{Name: string(asked.Device.Name), UserAgent: string(asked.Device.UserAgent), Address: string(asked.Device.Address)}
	opts := []registry.Option{
		registry.WithDevice(clipped(d)), registry.WithMethods(stringsOf(asked.Methods)...), registry.WithTags(stringsOf(asked.Tags)...),
		registry.WithTimeouts(time.Duration(asked.IdleTimeout)*time.Second, time.Duration(asked.Lifetime)*time.Second),
	}
	if asked.AuthenticatedAt != 0 {
		opts = append(opts, registry.AuthenticatedAt(time.Unix(asked.AuthenticatedAt, 0)))
	}
	for name, value := range asked.Attributes {
		switch {
		case isReserved(name):
			return nil, errReserved
		case !utf8.Valid(value):
			return nil, errNotText
		case strings.ContainsRune(name, utf8.RuneError): // which the decoder has put in place of whatever it was
			return nil, errors.New("an attribute's name is not UTF-8, or has U+FFFD; set that one by PUT")
		}
		opts = append(opts, registry.WithAttributes(attribute(name).To(value)))
	}
	return opts, nil
}

// clipped keeps a user's long User-Agent from failing the login.
func clipped(d registry.Device) registry.Device {
	if len(d.UserAgent) > 256 {
		d.UserAgent = strings.ToValidUTF8(d.UserAgent[:256], "")
	}
	return d
}

func (a *api) logAppIn(ctx context.Context, who identity.Identity, _ loginRequest, opts []registry.Option) (loginAnswer, error) {
	tokens, c, err := a.Apps.Login(ctx, who, opts...)
	if err != nil {
		return loginAnswer{}, err
	}
	return loginAnswer{Conversation: c.ID, Access: string(tokens.Access), Refresh: string(tokens.Refresh), Type: "Bearer", ExpiresIn: int64(tokens.ExpiresIn / time.Second)}, nil
}

func (a *api) logBrowserIn(ctx context.Context, who identity.Identity, asked loginRequest, opts []registry.Option) (answer loginAnswer, err error) {
	w, r := headerOnly{}, browserWith(ctx, asked.Cookie)
	var c *registry.Conversation
	if asked.Remember != 0 {
		c, err = a.Sessions.Remember(w, r, who, time.Duration(asked.Remember)*time.Second, opts...)
	} else {
		c, err = a.Sessions.Login(w, r, who, opts...)
	}
	if err != nil {
		return answer, err
	}
	for _, line := range w["Set-Cookie"] { // the login's own comes before its spare
		if cookie, err := http.ParseSetCookie(line); err == nil && registry.Token(cookie.Value).ID() == c.ID {
			return loginAnswer{Conversation: c.ID, Token: cookie.Value, SetCookie: line}, nil
		}
	}
	return answer, huma.Error500InternalServerError("the login set no cookie")
}
