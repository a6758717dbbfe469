package recipes

import (
	"os"
	"os/exec"
	"regexp"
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

// Compose's serve has the host's network, so each address that the image opens must be set back.
func TestComposeKeepsTheImageOnLoopback(t *testing.T) {
	compose := assert.Must(os.ReadFile(testenv.Checkout() + "/docker-compose.yml"))
	service := string(regexp.MustCompile(`(?m)^  serve:\n(    .*\n)+`).Find(compose))
	if !strings.Contains(service, "\n    build: .\n") {
		t.Errorf("serve is not built from the Dockerfile:\n%s", service)
	}
	dockerfile := assert.Must(os.ReadFile(testenv.Checkout() + "/Dockerfile"))
	opened := regexp.MustCompile(`(\w+)=0\.0\.0\.0:(\d+)`).FindAllStringSubmatch(string(dockerfile), -1)
	assert.Equal(t, "addresses that the image opens", len(opened), 2)
	for _, address := range opened {
		if want := address[1] + ": 127.0.0.1:" + address[2]; !strings.Contains(service, "\n      "+want+"\n") {
			t.Errorf("serve's environment lacks %q", want)
		}
	}
}

func TestComposeBuildGetsEveryPackage(t *testing.T) {
	allowed := string(assert.Must(os.ReadFile(testenv.Checkout() + "/.dockerignore")))
	list := exec.Command("go", "list", "-deps", "./cmd/rollcall")
	list.Dir = testenv.Checkout()
	for name := range strings.FieldsSeq(string(assert.Must(list.Output()))) {
		path, ours := strings.CutPrefix(name, "github.com/rollcall/rollcall/")
		if dir, _, _ := strings.Cut(path, "/"); ours && !strings.Contains(allowed, "\n!"+dir+"\n") {
			t.Errorf("the command needs %s, so .dockerignore needs the line !%s", path, dir)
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
