package login

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
)

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_.]*$`)

// expand replaces each ${NAME} in value, once, and also returns the values that
// it put in. As in JAAS, ${/} is the path separator, and ${{...}} and an
// unclosed ${ stay as they are.
func expand(value string) (expanded string, inserted []string, err error) {
	var out strings.Builder
	rest := value
	for {
		before, after, found := strings.Cut(rest, "${")
		closer := "}"
		if strings.HasPrefix(after, "{") {
			closer = "}}"
		}
		name, tail, closed := strings.Cut(after, closer)
		if !found || !closed {
			break
		}
		text := "${" + name + closer
		if closer == "}" {
			if text, err = lookup(name); err != nil {
				return "", nil, err
			}
			inserted = append(inserted, text)
		}
		out.WriteString(before)
		out.WriteString(text)
		if out.Len() > maxConfigSize {
			return "", nil, errors.New("it expands to more than 1 MiB")
		}
		rest = tail
	}
	out.WriteString(rest)
	if out.Len() == 0 && value != "" {
		return "", nil, fmt.Errorf("%s is empty in the environment", value)
	}
	return out.String(), inserted, nil
}

func lookup(name string) (string, error) {
	if name == "/" {
		return string(os.PathSeparator), nil
	}
	if value, ok := os.LookupEnv(name); ok {
		return value, nil
	}
	if !variableName.MatchString(name) {
		// Not quoted: it may be part of a secret, or hold a default value.
		return "", errors.New("${...} must hold the name of an environment variable and nothing else")
	}
	return "", fmt.Errorf("${%s} is not set in the environment", name)
}
