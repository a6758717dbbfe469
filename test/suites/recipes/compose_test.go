package recipes

import (
	"os"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// composeLists returns the items of every block list under key in docker-compose.yml.
func composeLists(t *testing.T, key string) []string {
	t.Helper()
	text, err := os.ReadFile(testenv.Checkout() + "/docker-compose.yml")
	assert.OK(t, err)
	var items []string
	inList := false
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSpace(line)
		switch item, isItem := strings.CutPrefix(line, "- "); {
		case isItem && inList:
			items = append(items, strings.Trim(item, `"`))
		case !strings.HasPrefix(line, "#"):
			inList = line == key+":"
		}
	}
	if len(items) == 0 {
		t.Fatalf("docker-compose.yml has no %s", key)
	}
	return items
}

func TestComposePublishesOnLoopbackOnly(t *testing.T) {
	for _, port := range composeLists(t, "ports") {
		if !strings.HasPrefix(port, "127.0.0.1:") {
			t.Errorf("%s is published beyond loopback", port)
		}
	}
}

func TestComposeSettingsWorkOnARealServer(t *testing.T) {
	s := redistest.Start(t, composeLists(t, "command")[1:]...)
	for name, want := range map[string]string{
		"notify-keyspace-events": "xK",
		"maxmemory-policy":       "noeviction",
		"appendonly":             "yes",
		"appendfsync":            "everysec",
	} {
		if got, err := s.Admin().ConfigGet(t.Context(), name).Result(); got[name] != want {
			t.Errorf("CONFIG GET %s = %q, %v; want %q", name, got[name], err, want)
		}
	}
}
