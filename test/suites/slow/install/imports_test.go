package install

import (
	"slices"
	"strings"
	"testing"
)

// core is the folders whose packages bring no third-party code but go-redis, msgpack and
// what those need.
var core = []string{"internal", "identity", "codec", "registry", "expiry", "login", "httpsession", "lock", "history", "apptoken"}

// within reports whether pkg is one of the folders, or is below one.
func within(pkg string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(pkg+"/", folder+"/") })
}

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
		beyond := func(folder string) map[string][]string {
			extra, found := map[string][]string{}, false
			for pkg, compiled := range modules {
				if !within(pkg, module+"/"+folder) {
					continue
				}
				found = true
				for _, m := range compiled {
					if !slices.Contains(allowed, m) {
						extra[pkg] = append(extra[pkg], m)
					}
				}
			}
			if !found {
				t.Errorf("there is no package in %s", folder)
			}
			return extra
		}
		for _, folder := range core {
			for pkg, extra := range beyond(folder) {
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
		if ours && !within(pkg, "cmd") && slices.ContainsFunc(compiled, isExporter) {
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
	"apptoken":           onRegistry,
	"servicejwt":         onRegistry,
	"manage":             {"apptoken", "history", "expiry", "httpsession", "registry", "identity", "codec"},
	"openid":             {"httpsession", "lock", "login", "registry", "identity", "codec"},
	"lock":               onRegistry,
	"history":            {"expiry", "registry", "identity", "codec"},
	"metrics":            onRegistry,
	"registrytest":       {"httpsession", "registry", "identity", "codec"},
	"redisurl":           nil,
	"devredis":           nil,
}

// aboveTheLibrary is the folders that may import any part of it.
var aboveTheLibrary = []string{"cmd", "examples", "test"}

// beneath gives, for each internal folder of the library, the only packages of this module
// outside the folder that it may import, directly or not.
var beneath = map[string][]string{
	"internal":       {"identity"},
	"codec/internal": nil,
}

func isInternal(pkg string) bool { return slices.Contains(strings.Split(pkg, "/"), "internal") }

// dependencies is what a package imports, directly or not.
type dependencies struct {
	ours    []string // by their paths within this module
	testing bool     // the standard package of that name
	program bool     // the importer is a main package
}

// dependenciesOf gives those of every package that matches, by its path within this module.
func dependenciesOf(t *testing.T, patterns ...string) map[string]dependencies {
	t.Helper()
	list := workspace(t).run(t, "go", append([]string{"list", "-f", `{{.Name}} {{.ImportPath}} {{join .Deps " "}}`}, patterns...)...)
	of := map[string]dependencies{}
	for line := range strings.Lines(list) {
		words := strings.Fields(line)
		d := dependencies{testing: slices.Contains(words[2:], "testing"), program: words[0] == "main"}
		for _, path := range words[2:] {
			if dep, ours := strings.CutPrefix(path, module+"/"); ours {
				d.ours = append(d.ours, dep)
			}
		}
		of[strings.TrimPrefix(words[1], module+"/")] = d
	}
	return of
}

func TestNothingInternalImportsUpwards(t *testing.T) {
	for folder, leaves := range beneath {
		packages := dependenciesOf(t, "./"+folder+"/...")
		if len(packages) == 0 {
			t.Errorf("there is no package in %s", folder)
		}
		for pkg, deps := range packages {
			for _, dep := range deps.ours {
				if !within(dep, folder) && !slices.Contains(leaves, dep) {
					t.Errorf("%s imports %s, directly or not", pkg, dep)
				}
			}
		}
	}
}

func TestImportsRunOneWay(t *testing.T) {
	packages := dependenciesOf(t, "./...", "./examples/...")
	for pkg, deps := range packages {
		allowed, inTable := mayReach[pkg]
		if !inTable && !deps.program && !isInternal(pkg) && !within(pkg, aboveTheLibrary...) {
			t.Errorf("%s is public, and mayReach does not say what it may import", pkg)
		}
		if deps.testing && (inTable && pkg != "registrytest" || deps.program) {
			t.Errorf("%s compiles in test support", pkg)
		}
		for _, dep := range deps.ours {
			if inTable && !isInternal(dep) && !slices.Contains(allowed, dep) {
				t.Errorf("%s imports %s, directly or not", pkg, dep)
			}
		}
	}
	for pkg := range mayReach {
		if _, listed := packages[pkg]; !listed {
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
		"apptoken":    {module + "/internal/", "/go-redis/"},
		"servicejwt":  {module + "/internal/", "/go-redis/"},
		"manage":      {module + "/internal/", "/go-redis/"},
		"history":     {module + "/internal/"},
		"expiry":      {"/internal/link", "/go-redis/"},
		"metrics":     {"/internal/link", "/go-redis/"},
	} {
		imports := shell{dir: checkout}.run(t, "go", "list", "-f", `{{join .Imports " "}}`, "./"+pkg)
		if !strings.Contains(imports, module+"/registry") {
			t.Errorf("%s seems not to import the registry: %s", pkg, imports)
		}
		if pkg == "httpsession" { // it shares the key of a context's conversation with the registry
			imports = strings.ReplaceAll(imports, module+"/internal/port", "")
		}
		for _, part := range barred {
			if strings.Contains(imports, part) {
				t.Errorf("%s imports %s", pkg, part)
			}
		}
	}
}
