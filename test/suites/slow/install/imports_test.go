package install

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

// core is the packages that bring no third-party code but go-redis, msgpack and
// what those need.
var core = []string{"identity", "codec", "registry", "expiry", "login", "httpsession", "lock"}

// modulesOf gives the third-party modules that a package compiles in, for each of the root
// module's and all that they import.
func modulesOf(t *testing.T, goos string) map[string][]string {
	t.Helper()
	const format = `{{.ImportPath}} {{join .Imports " "}}={{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}`
	list := shell{dir: checkout, env: []string{"GOOS=" + goos, "GOFLAGS=", "GOWORK=off"}}.run(t, "go", "list", "-deps", "-f", format, "./...")
	of := map[string][]string{}
	for line := range strings.Lines(list) { // a package comes after its imports
		names, own, _ := strings.Cut(line, "=")
		paths, modules := strings.Fields(names), strings.Fields(own)
		for _, imported := range paths[1:] {
			modules = append(modules, of[imported]...)
		}
		slices.Sort(modules)
		of[paths[0]] = slices.Compact(modules)
	}
	return of
}

func TestTheCoreBringsOnlyGoRedisAndMsgpack(t *testing.T) {
	for _, goos := range []string{"linux", "darwin", "windows"} {
		modules := modulesOf(t, goos)
		allowed := slices.Concat(modules["github.com/redis/go-redis/v9"], modules["github.com/vmihailenco/msgpack/v5"])
		beyond := func(pkg string) []string {
			all, listed := modules[module+"/"+pkg]
			if !listed {
				t.Errorf("there is no package %s", pkg)
			}
			return slices.DeleteFunc(slices.Clone(all), func(m string) bool { return slices.Contains(allowed, m) })
		}
		for _, pkg := range core {
			if extra := beyond(pkg); len(extra) > 0 {
				t.Errorf("on %s, %s compiles in %v", goos, pkg, extra)
			}
		}
		if len(beyond("metrics")) == 0 {
			t.Error("the check does not notice even OpenTelemetry in metrics")
		}
		if needed := slices.Concat(modules[module+"/identity"], modules[module+"/login"]); len(needed) > 0 {
			t.Errorf("on %s, identity or login needs more than the standard library: %v", goos, needed)
		}
	}
}

func TestOnlyTheCommandsCompileInAnExporter(t *testing.T) {
	isExporter := func(m string) bool {
		return strings.HasPrefix(m, "github.com/prometheus/") || strings.HasPrefix(m, "go.opentelemetry.io/otel/exporters/")
	}
	modules := modulesOf(t, "linux")
	for path, compiled := range modules {
		pkg, ours := strings.CutPrefix(path, module+"/")
		if ours && !strings.HasPrefix(pkg, "cmd/") && slices.ContainsFunc(compiled, isExporter) {
			t.Errorf("%s compiles in an exporter: %v", pkg, compiled)
		}
	}
	if !slices.ContainsFunc(modules[module+"/cmd/rollcall"], isExporter) {
		t.Error("the check does not notice even the exporter of rollcall serve")
	}
}

var onRegistry = []string{"registry", "identity", "codec"}

// mayReach gives the public packages that a package may import, directly or not.
var mayReach = map[string][]string{
	"identity":           nil,
	"codec":              nil,
	"login":              {"identity"},
	"directory/htpasswd": {"identity"},
	"directory/ldap":     {"identity"},
	"registry":           {"identity", "codec"},
	"expiry":             onRegistry,
	"httpsession":        onRegistry,
	"grpcsession":        onRegistry,
	"openid":             {"httpsession", "login", "registry", "identity", "codec"},
	"lock":               onRegistry,
	"metrics":            onRegistry,
	"registrytest":       {"httpsession", "registry", "identity", "codec"},
	"redisurl":           nil,
	"devredis":           nil,
}

// beneath gives all of this module that the registry's own parts may import.
var beneath = map[string][]string{
	"internal/link":   nil,
	"internal/format": {"internal/link", "identity"},
	"internal/recall": {"internal/format", "internal/link", "identity"},
	"internal/cache":  {"internal/store", "internal/recall", "internal/format", "internal/link", "identity"},
	"internal/store":  {"internal/recall", "internal/format", "internal/link", "identity"},
	"internal/watch":  {"internal/store", "internal/recall", "internal/format", "internal/link", "identity"},
	"internal/port":   {"internal/store", "internal/recall", "internal/format", "internal/link", "identity"},

	"codec/internal/reflectpack": nil,
}

func isInternal(pkg string) bool { return slices.Contains(strings.Split(pkg, "/"), "internal") }

func TestImportsRunOneWay(t *testing.T) {
	var listed []string
	for line := range strings.Lines(workspace(t).run(t, "go", "list", "-f", `{{.Name}} {{.ImportPath}} {{join .Deps " "}}`, "./...", "./examples/...")) {
		words := strings.Fields(line)
		pkg := strings.TrimPrefix(strings.TrimPrefix(words[1], module), "/")
		listed = append(listed, pkg)
		allowed, inTable := mayReach[pkg]
		if !inTable && words[0] != "main" && !isInternal(pkg) && !strings.HasPrefix(pkg, "examples/") && len(words) > 2 {
			t.Errorf("%s is public, and mayReach does not say what it may import", pkg)
		}
		for _, path := range words[2:] {
			dep, ours := strings.CutPrefix(path, module+"/")
			only, isPart := beneath[pkg]
			switch {
			case path == "testing" && (inTable && pkg != "registrytest" || words[0] == "main"):
				t.Errorf("%s compiles in test support", pkg)
			case ours && isPart && !slices.Contains(only, dep),
				ours && inTable && !isInternal(dep) && !slices.Contains(allowed, dep):
				t.Errorf("%s imports %s, directly or not", pkg, dep)
			}
		}
	}
	for _, pkg := range slices.Concat(slices.Collect(maps.Keys(mayReach)), slices.Collect(maps.Keys(beneath))) {
		if !slices.Contains(listed, pkg) {
			t.Errorf("there is no package %s", pkg)
		}
	}
}

func TestTheOpenIDExampleUsesThePublicPackage(t *testing.T) {
	if imports := workspace(t).run(t, "go", "list", "-f", `{{join .Imports " "}}`, "./examples/oidc"); !strings.Contains(imports, module+"/openid") {
		t.Errorf("it imports %s", imports)
	}
}

func TestOnlyTheRegistryReachesRedis(t *testing.T) {
	for pkg, barred := range map[string][]string{
		"httpsession": {module + "/internal/", "/go-redis/"},
		"grpcsession": {module + "/internal/", "/go-redis/"},
		"openid":      {module + "/internal/", "/go-redis/"},
		"lock":        {module + "/internal/", "/go-redis/"},
		"expiry":      {"/internal/link", "/go-redis/"},
		"metrics":     {"/internal/link", "/go-redis/"},
	} {
		imports := shell{dir: checkout}.run(t, "go", "list", "-f", `{{join .Imports " "}}`, "./"+pkg)
		if !strings.Contains(imports, module+"/registry") {
			t.Errorf("%s seems not to import the registry: %s", pkg, imports)
		}
		for _, part := range barred {
			if strings.Contains(imports, part) {
				t.Errorf("%s imports %s", pkg, part)
			}
		}
	}
}
