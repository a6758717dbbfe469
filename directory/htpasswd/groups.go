package htpasswd

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// groups is a parsed group file: each user's group paths.
type groups map[nameKey][]string

// parseGroups reads "group: name name" lines. A group may have several.
func parseGroups(data []byte) (groups, []error) {
	all := groups{}
	bad := eachLine(data, func(line string) error {
		group, rest, err := cutName(line, "group: name name ...")
		if err != nil {
			return err
		}
		names, err := splitNames(rest)
		if err != nil {
			return err
		}
		path := "/" + strings.TrimPrefix(group, "/")
		// Apps compare groups byte for byte, with either spelling.
		paths := slices.Compact([]string{path, norm.NFC.String(path)})
		for _, name := range names {
			key := keyOf(name)
			all[key] = append(all[key], paths...)
		}
		return nil
	})
	return all, bad
}

// splitNames splits at spaces, except inside quotes, and stops at a comment.
func splitNames(list string) ([]string, error) {
	var names []string
	for list = trim(list); list != "" && list[0] != '#'; list = trim(list) {
		var name string
		if quote := list[:1]; quote == `"` || quote == "'" {
			var closed bool
			if name, list, closed = strings.Cut(list[1:], quote); !closed {
				return nil, errors.New("a quote is not closed")
			}
		} else {
			end := strings.IndexFunc(list, isBlank)
			if end < 0 {
				end = len(list)
			}
			name, list = list[:end], list[end:]
			if strings.ContainsAny(name, ",;:“”‘") {
				return nil, errors.New(`separate names with spaces, and put one with a space or punctuation in plain double quotes`)
			}
		}
		if err := checkName(name); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}
