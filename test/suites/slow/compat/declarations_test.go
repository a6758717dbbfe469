package compat

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"slices"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// declarations returns the types of some packages of the module in dir. It reads the
// module from source, because compiling takes seconds for each package that knows
// go-redis. Other modules come compiled, from the build cache.
func declarations(t *testing.T, dir string, paths []string) (list []*types.Package) {
	t.Helper()
	roots := load(t, dir, packages.NeedFiles|packages.NeedImports|packages.NeedDeps|packages.NeedModule, paths)
	var own []*packages.Package // each after those that it imports
	foreign := map[string]bool{}
	for pkg := range packages.Postorder(roots) {
		if !inMainModule(pkg) {
			continue
		}
		own = append(own, pkg)
		for path, imported := range pkg.Imports {
			if !inMainModule(imported) {
				foreign[path] = true
			}
		}
	}

	known := importer{}
	if len(foreign) > 0 {
		for _, pkg := range load(t, dir, packages.NeedTypes, slices.Sorted(maps.Keys(foreign))) {
			known[pkg.PkgPath] = pkg.Types
		}
	}
	positions, checker := token.NewFileSet(), types.Config{Importer: known, IgnoreFuncBodies: true}
	for _, pkg := range own {
		var files []*ast.File
		for _, name := range pkg.GoFiles {
			file, err := parser.ParseFile(positions, name, nil, parser.SkipObjectResolution)
			assert.OK(t, err)
			files = append(files, file)
		}
		checked, err := checker.Check(pkg.PkgPath, positions, files, nil)
		assert.OK(t, err)
		known[pkg.PkgPath] = checked
	}
	for _, pkg := range roots {
		list = append(list, known[pkg.PkgPath])
	}
	return list
}

func load(t *testing.T, dir string, mode packages.LoadMode, paths []string) []*packages.Package {
	t.Helper()
	loaded, err := packages.Load(&packages.Config{Context: t.Context(), Dir: dir, Env: withoutWorkspace(), Mode: packages.NeedName | mode}, paths...)
	assert.OK(t, err)
	for _, pkg := range loaded {
		if len(pkg.Errors) > 0 {
			t.Fatalf("%s: %v", pkg.PkgPath, pkg.Errors)
		}
	}
	return loaded
}

func inMainModule(pkg *packages.Package) bool { return pkg.Module != nil && pkg.Module.Main }

// importer holds packages by their paths.
type importer map[string]*types.Package

func (i importer) Import(path string) (*types.Package, error) { return i[path], nil }
