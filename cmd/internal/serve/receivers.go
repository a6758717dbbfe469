package serve

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/history"
)

const (
	maxReceivers       = 16
	maxKeysPerReceiver = 4
)

// receiver is a service that gets webhooks. Its name is that of its listener group.
type receiver struct {
	name, url string
	keys      [][]byte
}

// receivers joins the values of --webhook with their secrets.
func (env Environment) receivers(flags []string) ([]receiver, error) {
	if len(flags) > maxReceivers {
		return nil, badSetting("--webhook is given %d times; the most is %d", len(flags), maxReceivers)
	}
	var all []receiver
	index := func(name string) int { return slices.IndexFunc(all, func(r receiver) bool { return r.name == name }) }
	for _, flag := range flags {
		name, address, _ := strings.Cut(flag, "=")
		if !nameForm.MatchString(name) || address == "" {
			return nil, badSetting("--webhook takes NAME=URL, and %v", errName)
		}
		if name == "default" || name == logGroup || name == loginGroup || name == history.Group {
			return nil, badSetting("--webhook %s would take the logouts of the group of that name; choose another", name)
		}
		if index(name) >= 0 {
			return nil, badSetting("--webhook %s is given twice; each receiver needs a name of its own", name)
		}
		if _, err := webURL("--webhook "+name, address); err != nil {
			return nil, err
		}
		all = append(all, receiver{name: name, url: address})
	}
	err := env.eachSecret(webhookSecretsVariable, func(name, secret string) error {
		encoded, marked := strings.CutPrefix(secret, "whsec_")
		key, err := base64.StdEncoding.DecodeString(encoded)
		switch i := index(name); {
		case i < 0:
			return errors.New("no --webhook has that name")
		case !marked || err != nil || len(key) < 24 || len(key) > 64:
			return errors.New(`a secret is whsec_ and 24 to 64 bytes in base64, as from "openssl rand -base64 32"`)
		case len(all[i].keys) == maxKeysPerReceiver:
			return fmt.Errorf("a webhook has at most %d secrets", maxKeysPerReceiver)
		default:
			all[i].keys = append(all[i].keys, key)
			return nil
		}
	})
	if err != nil {
		return nil, err
	}
	for _, r := range all {
		if len(r.keys) == 0 {
			return nil, badSetting("--webhook %s needs the entry %[1]s:whsec_... in $%s", r.name, webhookSecretsVariable)
		}
	}
	return all, nil
}

func webURL(flag, value string) (*url.URL, error) {
	u, err := url.Parse(value)
	switch {
	case err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "":
		return nil, badSetting("%s needs a URL that starts with https:// or http:// and a host", flag)
	case u.User != nil:
		return nil, badSetting("%s has a user or a password in its URL; remove it", flag)
	}
	return u, nil
}
