package login

import (
	"strings"

	"github.com/rollcall/rollcall/identity"
)

// Modules is the table through which a config file's module names are resolved.
// A file can name nothing else.
type Modules map[string]Factory

// Factory makes a module from one line of a config file.
type Factory struct {
	// Options are the names that the line may set; any other is an error.
	// Default: none.
	Options []string
	// New makes the module. Required.
	New func(Options) (Module, error)
}

// Options are a module's key=value pairs, with ${NAME} expanded.
type Options map[string]string

// Bool reads an option that is yes, true, no or false, in any case. An absent
// one is false. Anything else is an error, so that a typo turns nothing off.
func (o Options) Bool(name string) (bool, error) {
	value, ok := o[name]
	if !ok {
		return false, nil
	}
	switch strings.ToLower(value) {
	case "yes", "true":
		return true, nil
	case "no", "false":
		return false, nil
	}
	return false, notBoolError(name)
}

// notBoolError is the name of an option that [Options.Bool] could not read.
type notBoolError string

func (e notBoolError) Error() string {
	return "option " + string(e) + " must be yes, true, no or false"
}

// StandardModules returns a new table, for the app to add to, that holds
// "default", "identity-set" and "certificate", each over auth and with the
// option singleLogin, and "principals".
func StandardModules(auth identity.Authenticator) Modules {
	withSingleLogin := func(build func(singleLogin bool) Module) Factory {
		return Factory{Options: []string{"singleLogin"}, New: func(o Options) (Module, error) {
			if auth == nil {
				return nil, errNoAuthenticator
			}
			on, err := o.Bool("singleLogin")
			return build(on), err
		}}
	}
	return Modules{
		"default":      withSingleLogin(func(on bool) Module { return Default{Authenticator: auth, SingleLogin: on} }),
		"identity-set": withSingleLogin(func(on bool) Module { return IdentitySet{Authenticator: auth, SingleLogin: on} }),
		"certificate":  withSingleLogin(func(on bool) Module { return Certificate{Authenticator: auth, SingleLogin: on} }),
		"principals":   {New: func(Options) (Module, error) { return Principals{}, nil }},
	}
}
