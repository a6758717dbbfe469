package login

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
)

const maxConfigSize = 1 << 20

// LoadChain is [ReadChain] for the file at path.
func LoadChain(path, entry string, modules Modules) (Chain, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("login: %w", err)
	}
	defer func() { _ = f.Close() }()
	chain, err := readChain(f, entry, modules)
	if err != nil {
		return nil, fmt.Errorf("login: %s: %w", path, err)
	}
	return chain, nil
}

// ReadChain builds the chain called entry from a config file in JAAS syntax, of
// at most 1 MiB:
//
//	portal {
//	    principals required;
//	    default    required singleLogin=yes;
//	};
//
// In a quoted value, ${NAME} is the environment variable NAME. Other entries
// are checked for syntax only, so they may name another app's modules. An error
// gives the line and the cause, and does not quote options' values.
func ReadChain(r io.Reader, entry string, modules Modules) (Chain, error) {
	chain, err := readChain(r, entry, modules)
	if err != nil {
		return nil, fmt.Errorf("login: config: %w", err)
	}
	return chain, nil
}

func readChain(r io.Reader, entry string, modules Modules) (Chain, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxConfigSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxConfigSize {
		return nil, errors.New("larger than the limit of 1 MiB")
	}
	entries, err := parseConfig(data)
	if err != nil {
		return nil, err
	}
	found, ok := entries[entry]
	if !ok {
		return nil, fmt.Errorf("no entry %q; known entries: %s", entry, list(slices.Collect(maps.Keys(entries))))
	}
	if len(found.steps) == 0 {
		return nil, errorAt(found.line, "entry %q has no modules", entry)
	}
	chain := make(Chain, len(found.steps))
	for i, step := range found.steps {
		module, err := step.build(modules)
		if err != nil {
			return nil, err
		}
		chain[i] = Step{Module: module, Flag: step.flag}
	}
	return chain, nil
}

func (s configStep) build(modules Modules) (Module, error) {
	factory, ok := modules[s.module]
	if !ok {
		return nil, errorAt(s.line, "unknown module %q; known modules: %s", s.module, list(slices.Collect(maps.Keys(modules))))
	}
	if factory.New == nil {
		return nil, errorAt(s.line, "module %q: its Factory has no New", s.module)
	}
	options, lines := Options{}, map[string]int{}
	var secrets []string
	for _, o := range s.options {
		if !slices.Contains(factory.Options, o.name) {
			return nil, errorAt(o.line, "module %q has no option %q; known options: %s", s.module, o.name, list(factory.Options))
		}
		value, variables, err := expand(o.value)
		if err != nil {
			return nil, errorAt(o.line, "option %q: %w", o.name, err)
		}
		options[o.name], lines[o.name] = value, o.line
		secrets = append(append(secrets, value), variables...)
	}
	module, err := factory.New(options)
	if option, ok := errors.AsType[notBoolError](err); ok {
		return nil, errorAt(cmp.Or(lines[string(option)], s.line), "module %q: %w", s.module, option)
	}
	if err != nil {
		return nil, errorAt(s.line, "module %q: %w", s.module, maskedError{err, secrets})
	}
	if module == nil {
		return nil, errorAt(s.line, "module %q: its Factory returned no module", s.module)
	}
	return module, nil
}

// maskedError is a Factory's error with the options' values taken out of its
// text: url.Parse and strconv, among others, quote their input.
type maskedError struct {
	err     error
	secrets []string
}

func (e maskedError) Unwrap() error { return e.err }

func (e maskedError) Error() string {
	const shortest = 4 // masking less would shred the message
	var pairs []string
	longestFirst := func(a, b string) int { return len(b) - len(a) }
	for _, secret := range slices.SortedFunc(slices.Values(e.secrets), longestFirst) {
		if len(secret) >= shortest {
			quoted := strconv.Quote(secret)
			pairs = append(pairs, quoted[1:len(quoted)-1], "[value]", secret, "[value]")
		}
	}
	return strings.NewReplacer(pairs...).Replace(e.err.Error())
}

func errorAt(line int, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", line, fmt.Errorf(format, args...))
}

func list(names []string) string {
	if len(names) == 0 {
		return "none"
	}
	quoted := make([]string, len(names))
	for i, name := range slices.Sorted(slices.Values(names)) {
		quoted[i] = strconv.Quote(name)
	}
	return strings.Join(quoted, ", ")
}
