package install

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// reader follows a page of the manual in an empty folder, and checks that all goes as it says.
//
//   - A block that is introduced with "as `NAME`:" is saved as that file.
//   - In a console block, each command is run, and must print the lines under it. There,
//     "..." is any text, and the width of a gap does not count.
//   - A text block is a line that a running server must come to print.
//   - "Ctrl-C" in the prose interrupts the instance that has run the longest.
type reader struct {
	shell
	// servers are all that were started, and instances those of the app that still run.
	servers, instances []*testenv.Process
	// announced are the lines of the text blocks.
	announced []string
}

var (
	// step is prose, and the language and text of the block that follows it.
	step     = regexp.MustCompile("(?s)(.*?)\n```(\\w+)\n(.*?)```\n")
	fileName = regexp.MustCompile("as\\s`([\\w.]+)`:\n$")
	spaces   = regexp.MustCompile(` +`)
	port     = regexp.MustCompile(`\b(808\d|6380)\b`)
)

// readPage returns a page with free ports in place of its own, and with patience for a busy machine.
func readPage(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join(checkout, name))
	assert.OK(t, err)
	free := map[string]string{}
	page := port.ReplaceAllStringFunc(strings.ReplaceAll(string(text), "\r\n", "\n"), func(given string) string {
		if free[given] == "" {
			free[given] = strconv.Itoa(testenv.FreePort(t))
		}
		return free[given]
	})
	// With no network, tidy may lack a module that only the tests of a dependency import.
	page = strings.ReplaceAll(page, "go mod tidy\n", "go mod tidy -e\n")
	return strings.ReplaceAll(page, "(client, registry.Config{", "(client, registry.Config{OpTimeout: time.Minute, ")
}

func (o outside) newReader(t *testing.T) *reader {
	path := "PATH=" + o.bin + string(os.PathListSeparator) + os.Getenv("PATH")
	return &reader{shell: shell{dir: t.TempDir(), env: o.env}.with(path, "GOBIN="+o.bin, "no_proxy=*", "ROLLCALL_PREFIX=")}
}

func (r *reader) follow(t *testing.T, page string) {
	for _, s := range step.FindAllStringSubmatch(page, -1) {
		prose, language, text := s[1], s[2], s[3]
		if strings.Contains(prose, "Ctrl-C") {
			r.instances[0].Signal(t, os.Interrupt)
			testenv.Eventually(t, "the instance to stop", r.instances[0].Exited)
			assert.OK(t, r.instances[0].Wait())
			r.instances = r.instances[1:]
		}
		switch name := fileName.FindStringSubmatch(prose); {
		case name != nil:
			assert.OK(t, os.WriteFile(filepath.Join(r.dir, name[1]), []byte(text), 0o644))
		case language == "console":
			for _, exchange := range strings.Split("\n"+text, "\n$ ")[1:] {
				command, want, _ := strings.Cut(exchange, "\n")
				r.enter(t, command, strings.TrimSpace(want))
			}
		case language == "text":
			r.announced = append(r.announced, text)
			testenv.Eventually(t, "a server to print "+text, func() bool { return r.printed(text) > 0 })
		default:
			t.Fatalf("a reader would not know what to do with:\n%s", text)
		}
	}
}

// enter runs a command. A server is left running once it has printed what it should.
func (r *reader) enter(t *testing.T, command, want string) {
	sh := testenv.Program(t, "sh")
	lines := spaces.ReplaceAllString(strings.ReplaceAll(regexp.QuoteMeta(want), `\.\.\.`, ".*"), `[ \t]+`)
	isApp := strings.HasPrefix(command, "./") || command == "go run ."
	if !isApp && !strings.HasPrefix(command, "redis-server ") {
		if got := r.run(t, sh, "-c", command); !regexp.MustCompile(`^` + lines + `\n?$`).MatchString(got) {
			t.Fatalf("%s printed:\n%s\nThe page says:\n%s", command, got, want)
		}
		return
	}

	cmd := exec.Command(sh, "-c", "exec "+command)
	cmd.Dir, cmd.Env = r.dir, r.environment()
	server, ready := testenv.Start(t, cmd), regexp.MustCompile(`(?m)^`+lines+`\n`)
	r.servers = append(r.servers, server)
	if isApp {
		r.instances = append(r.instances, server)
	}
	testenv.Eventually(t, command+" to print "+want, func() bool {
		if server.Exited() {
			t.Fatalf("%s has stopped:\n%s", command, server.Output())
		}
		return ready.MatchString(server.Output())
	})
}

// printed counts how often the servers have printed a line, all together.
func (r *reader) printed(line string) (n int) {
	for _, server := range r.servers {
		n += strings.Count(server.Output(), line)
	}
	return n
}
