package serve

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

const maxConfig = 1 << 20

// lines has the line of the file on which each setting stands, by its flag's name.
type lines map[string]int

var flagInText = regexp.MustCompile(`--([a-z-]+)`)

// locate adds a line to an error about a setting from the file. If the error names no such
// setting, the line is that of the entry "", if there is one.
func (s *Settings) locate(err error, in lines) error {
	if err == nil || s.config == "" || strings.HasPrefix(err.Error(), s.config+", line ") {
		return err
	}
	line := 0
	for _, flag := range flagInText.FindAllStringSubmatch(err.Error(), -1) {
		line = cmp.Or(line, in[flag[1]])
	}
	if line = cmp.Or(line, in[""]); line == 0 {
		return err
	}
	return s.badLine(line, "%v", err)
}

// Locate adds the file's line to an error about one of the flags that all commands have.
func (s *Settings) Locate(err error) error { return s.locate(err, s.lines) }

func (s *Settings) badLine(line int, format string, args ...any) error {
	return badSetting("%s, line %d: %s", s.config, line, fmt.Sprintf(format, args...))
}

// ReadFile gives each setting that has neither a flag nor a variable the value in the file of
// --config, if there is one. common has the flags of all commands. The Environment that it returns
// also has the names of the secrets' files. Its errors are of the type [*SettingError].
func (s *Settings) ReadFile(env Environment, common *pflag.FlagSet) (Environment, error) {
	if s.config = cmp.Or(s.config, strings.TrimSpace(env(variableOf("config")))); s.config == "" {
		return env, nil
	}
	root, err := s.parseFile()
	if err != nil {
		return nil, err
	}
	files := map[string]string{}
	return env.withFiles(files), s.eachEntry(root, func(name string, key, value *yaml.Node) (err error) {
		variable := variableOf(strings.TrimSuffix(name, "-file"))
		isSecret := slices.Contains(secretVariables, variable)
		switch f := cmp.Or(s.Flags.Lookup(name), common.Lookup(name)); {
		case name == "providers":
			return s.readProviders(value)
		case isSecret && strings.HasSuffix(name, "-file"):
			files[variable], err = s.pathIn(value)
			return err
		case f == nil && isSecret:
			return s.badLine(key.Line, "this file holds no secret; put it in a file of its own, and name that with %s-file", name)
		case f == nil || name == "config" || name == "dev":
			return s.unknown(key, s.Flags)
		case f.Changed || env(variable) != "" || isSecret && env(variable+"_FILE") != "":
			return nil
		default:
			s.lines[name] = key.Line
			return s.set(f, value)
		}
	})
}

func (s *Settings) parseFile() (*yaml.Node, error) {
	f, err := os.Open(s.config)
	if err != nil {
		return nil, badSetting("--config: %v", err)
	}
	defer f.Close()
	limited := &io.LimitedReader{R: f, N: maxConfig + 1}
	var first, second yaml.Node
	decoder := yaml.NewDecoder(limited)
	if err = decoder.Decode(&first); err == nil {
		err = decoder.Decode(&second)
	}
	switch {
	case limited.N == 0:
		return nil, badSetting("%s has more than %d bytes", s.config, maxConfig)
	case err != nil && !errors.Is(err, io.EOF):
		return nil, badSetting("%s is no YAML: %s. Look there, and just above, for a tab, a no-break space, a backtick or a wrong indent", s.config, strings.TrimPrefix(err.Error(), "yaml: "))
	case len(first.Content) == 0:
		return nil, badSetting("%s has no settings", s.config)
	case len(second.Content) > 0 && second.Content[0].Tag != "!!null":
		return nil, s.badLine(second.Line, "a second document begins; the file takes one")
	}
	return first.Content[0], nil
}

func resolved(n *yaml.Node) *yaml.Node { return cmp.Or(n.Alias, n) }

func (s *Settings) eachEntry(mapping *yaml.Node, take func(name string, key, value *yaml.Node) error) error {
	if mapping = resolved(mapping); mapping.Kind != yaml.MappingNode {
		return s.badLine(mapping.Line, "write each setting as NAME: VALUE, with a space after the colon")
	}
	seen := lines{}
	for entry := range slices.Chunk(mapping.Content, 2) {
		key := entry[0]
		if earlier := seen[key.Value]; earlier != 0 {
			return s.badLine(key.Line, "%s is also on line %d; a name stands once, with a list if it takes several values", key.Value, earlier)
		}
		seen[key.Value] = key.Line
		if err := take(key.Value, key, resolved(entry[1])); err != nil {
			return err
		}
	}
	return nil
}

// unknown quotes little of the key, which may be a secret in the wrong place.
func (s *Settings) unknown(key *yaml.Node, known *pflag.FlagSet) error {
	meant := strings.ToLower(strings.ReplaceAll(strings.TrimLeft(key.Value, "-"), "_", "-"))
	for _, name := range []string{meant, strings.TrimSuffix(meant, "s")} {
		if known.Lookup(name) != nil && name != key.Value {
			return s.badLine(key.Line, "write %s, not %s", name, key.Value)
		}
	}
	return s.badLine(key.Line, "%.24q is no setting here; the names are those of the flags, without the dashes in front", key.Value)
}

// pasted matches what a word processor or a web page leaves in a value, so that it would silently fit nothing.
var pasted = regexp.MustCompile(`[\x{a0}\x{202f}\pC]|^[‘“„«]`)

// text returns a value as it was typed. Unless that is only for display, it must be free of what is pasted.
func (s *Settings) text(value *yaml.Node, forDisplay bool) (string, error) {
	if value = resolved(value); value.Kind != yaml.ScalarNode || value.Tag == "!!null" {
		return "", s.badLine(value.Line, "one value is needed here; put it in quotes if it has a colon and a space, or starts with # or a bracket")
	} else if odd := pasted.FindString(value.Value); odd != "" && !forDisplay {
		return "", s.badLine(value.Line, "the value has the character %+q, which is invisible or a curly quote; type it again", odd)
	} else if strings.Contains(value.Value, "${") {
		return "", s.badLine(value.Line, "the value has a placeholder, and this file fills in none; set the flag's own variable instead")
	}
	return value.Value, nil
}

func (s *Settings) set(f *pflag.Flag, value *yaml.Node) error {
	items := []*yaml.Node{value}
	if _, repeatable := f.Value.(pflag.SliceValue); repeatable && value.Kind == yaml.SequenceNode {
		items = value.Content
	}
	for _, item := range items {
		text, err := s.text(item, f.Name == "title")
		if on := false; f.Value.Type() == "bool" && item.Decode(&on) == nil { // as yes, or off
			text = strconv.FormatBool(on)
		}
		if err != nil {
			return err
		} else if f.Value.Set(text) != nil {
			return s.badLine(item.Line, "%s takes a value such as %s", f.Name, exampleOf(f))
		}
	}
	f.Changed = true
	return nil
}

// pathIn returns a file's name, which counts from the folder of the settings' file.
func (s *Settings) pathIn(value *yaml.Node) (string, error) {
	path, err := s.text(value, false)
	if err != nil || filepath.IsAbs(path) {
		return path, err
	}
	return filepath.Join(filepath.Dir(s.config), path), nil
}

func (s *Settings) readProviders(byName *yaml.Node) error {
	return s.eachEntry(byName, func(name string, key, settings *yaml.Node) error {
		if !providerName.MatchString(name) {
			return s.badLine(key.Line, "a provider's name has up to 32 of a-z, 0-9 and -, and starts with a letter")
		} else if len(s.providers) == maxProviders {
			return s.badLine(key.Line, "there may be %d providers", maxProviders)
		}
		p := newProvider()
		p.name, p.lines, s.providers = name, lines{"": key.Line}, append(s.providers, p)
		return s.eachEntry(settings, func(name string, key, value *yaml.Node) (err error) {
			if p.lines[name] = key.Line; name == "client-secret-file" {
				p.secretFile, err = s.pathIn(value)
				return err
			} else if name == "client-secret" {
				return s.badLine(key.Line, "this file holds no secret; put it in a file of its own, and name that with client-secret-file")
			} else if f := p.flags.Lookup(name); f != nil {
				return s.set(f, value)
			}
			return s.unknown(key, p.flags)
		})
	})
}
