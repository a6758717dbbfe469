package registry_test

import (
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
)

// fixtureFile is the lines of a fixture, each a command and its arguments. See testdata/README.md.
type fixtureFile [][]string

func readFixture(t *testing.T, path string) (file fixtureFile) {
	text, err := os.ReadFile(path)
	must(t, err)
	quoted := regexp.MustCompile(`"(\\.|[^"\\])*"`)
	for line := range strings.Lines(string(text)) {
		command, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		if command == "" || command == "#" {
			continue
		}
		words := []string{command}
		for _, word := range quoted.FindAllString(rest, -1) {
			arg, err := strconv.Unquote(word)
			must(t, err)
			words = append(words, arg)
		}
		file = append(file, words)
	}
	return file
}

// handout is what a fixture has beside the contents of Redis.
type handout struct {
	tokens map[string]registry.Token
	notes  map[string]string
}

// load stores the fixture as if it had been written that much later.
func (file fixtureFile) load(t *testing.T, client redis.UniversalClient, later time.Duration) handout {
	moment := regexp.MustCompile(`\b\d{13}\b`)
	shift := func(s string) string {
		ms, _ := strconv.ParseInt(s, 10, 64)
		return strconv.FormatInt(ms+later.Milliseconds(), 10)
	}
	h, pipe := handout{map[string]registry.Token{}, map[string]string{}}, client.Pipeline()
	for _, words := range file {
		switch words[0] {
		case "TOKEN":
			h.tokens[words[1]] = registry.Token(words[2])
		case "NOTE":
			h.notes[words[1]] = moment.ReplaceAllStringFunc(words[2], shift)
		default:
			var args []any
			for _, word := range words {
				args = append(args, moment.ReplaceAllStringFunc(word, shift))
			}
			pipe.Do(t.Context(), args...)
		}
	}
	must(t, errOf(pipe.Exec(t.Context())))
	return h
}

// dump writes out all of a server's keys.
func dump(t *testing.T, client *redis.Client, out io.Writer) {
	ctx := t.Context()
	keys, err := client.Keys(ctx, "*").Result()
	must(t, err)
	for _, key := range slices.Sorted(slices.Values(keys)) {
		fmt.Fprintln(out)
		switch client.Type(ctx, key).Val() {
		case "hash":
			fields, err := client.HGetAll(ctx, key).Result()
			must(t, err)
			for _, field := range slices.Sorted(maps.Keys(fields)) {
				fmt.Fprintf(out, "HSET %+q %+q %+q\n", key, field, fields[field])
			}
		case "zset":
			entries, err := client.ZRangeWithScores(ctx, key, 0, -1).Result()
			must(t, err)
			for _, z := range entries {
				fmt.Fprintf(out, "ZADD %+q %q %+q\n", key, strconv.FormatFloat(z.Score, 'f', -1, 64), z.Member)
			}
		default:
			value, err := client.Get(ctx, key).Result()
			must(t, err)
			fmt.Fprintf(out, "SET %+q %+q\n", key, value)
		}
		ttl, err := client.PTTL(ctx, key).Result()
		if must(t, err); ttl > 0 {
			fmt.Fprintf(out, "PEXPIRE %+q \"%d\"\n", key, ttl.Milliseconds())
		}
	}
}
