package login

import (
	"slices"
	"strings"
)

// The grammar, in which a name or a value is a word or a quoted string:
//
//	file   = { name "{" { step } "}" ";" }
//	step   = name flag { option } ";"
//	option = name "=" value
//
// Syntax errors do not quote the text that they stop at: after a stray quote or
// space, that may be half of a password.

type configEntry struct {
	line  int
	steps []configStep
}

type configStep struct {
	line    int
	module  string
	flag    Flag
	options []configOption
}

type configOption struct {
	line        int
	name, value string
}

type parser struct {
	tokens []token // the last is of kind end
	line   int     // of the token taken last
}

func parseConfig(data []byte) (map[string]configEntry, error) {
	tokens, err := scan(decode(data))
	if err != nil {
		return nil, err
	}
	p := &parser{tokens: tokens}
	entries := map[string]configEntry{}
	for p.next().kind != end {
		name, ok := p.take(text)
		if !ok {
			return nil, p.unexpected("the name of an entry")
		}
		if first, ok := entries[name.text]; ok {
			return nil, errorAt(name.line, "entry %q is already defined on line %d", name.text, first.line)
		}
		steps, err := p.block()
		if err != nil {
			return nil, err
		}
		entries[name.text] = configEntry{line: name.line, steps: steps}
	}
	return entries, nil
}

func (p *parser) block() ([]configStep, error) {
	open, ok := p.take('{')
	if !ok {
		return nil, p.missing(`"{" after the name of the entry`)
	}
	var steps []configStep
	for {
		if _, ok := p.take('}'); ok {
			break
		}
		if p.next().kind == end {
			return nil, errorAt(open.line, `"{" is never closed`)
		}
		step, err := p.step()
		if err != nil {
			return nil, err
		}
		steps = append(steps, step)
	}
	if _, ok := p.take(';'); !ok {
		return nil, p.missing(`";" after "}"`)
	}
	return steps, nil
}

func (p *parser) step() (configStep, error) {
	module, ok := p.take(text)
	if !ok {
		return configStep{}, p.unexpected(`the name of a module, or "}"`)
	}
	word, _ := p.take(text)
	flag := slices.Index(flagNames, strings.ToLower(word.text))
	if flag < 0 {
		return configStep{}, errorAt(p.line, "the module's name must be followed by a flag: %s", strings.Join(flagNames, ", "))
	}
	step := configStep{line: module.line, module: module.text, flag: Flag(flag)}
	for {
		if _, ok := p.take(';'); ok {
			return step, nil
		}
		lineBefore := p.line
		name, ok := p.take(text)
		if !ok {
			return configStep{}, p.missing(`";" after the module's flag and options`)
		}
		if _, ok := p.take('='); !ok {
			if name.line > lineBefore {
				return configStep{}, errorAt(name.line, `expected an option as name=value; is a ";" missing on line %d?`, lineBefore)
			}
			return configStep{}, errorAt(name.line, "expected an option as name=value; put a value with spaces in double quotes")
		}
		value, ok := p.take(text)
		if !ok || p.next().kind == '=' {
			return configStep{}, errorAt(name.line, `an option needs one value after "="; put an empty value, or one with "=", in double quotes`)
		}
		step.options = append(step.options, configOption{line: name.line, name: name.text, value: value.text})
	}
}

func (p *parser) next() token { return p.tokens[0] }

// take consumes the next token if it is of the given kind.
func (p *parser) take(k kind) (token, bool) {
	t := p.next()
	if t.kind != k {
		return token{}, false
	}
	p.tokens, p.line = p.tokens[1:], t.line
	return t, true
}

// missing blames the line where something should have followed.
func (p *parser) missing(want string) error {
	return errorAt(p.line, "expected %s, found %s", want, p.next().kind)
}

// unexpected blames the line of the next token.
func (p *parser) unexpected(want string) error {
	return errorAt(p.next().line, "expected %s, found %s", want, p.next().kind)
}
