// Package api tests that programs which import the last release still compile against this tree.
package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const root = "../.."

func TestExportedNamesOfTheLastReleaseRemain(t *testing.T) {
	checked := map[string]*types.Package{}
	old, current := load(t, unpackRelease(t), checked), load(t, root, checked)
	c, names := newComparison(old.module), 0
	for path, listed := range old.packages {
		if !c.inModule(path) || listed.Name == "main" || len(listed.GoFiles) == 0 || strings.Contains(path+"/", "/internal/") {
			continue
		}
		before, err1 := old.Import(path)
		after, err2 := current.Import(path)
		if err := errors.Join(err1, err2); err != nil {
			t.Fatal(err)
		}
		names += c.packages(before, after)
	}
	for _, change := range c.changes {
		t.Error(change)
	}
	t.Logf("compared %d names, which lead to %d types", names, len(c.successors))
	if names == 0 {
		t.Error("the release seems to export nothing")
	}
}

// unpackRelease returns the source of the release that the Makefile names.
func unpackRelease(t *testing.T) string {
	makefile, err := os.ReadFile(filepath.Join(root, "Makefile"))
	release := regexp.MustCompile(`(?m)^RELEASE := (\w+)$`).FindSubmatch(makefile)
	if release == nil {
		t.Fatalf("the Makefile names no RELEASE (%v)", err)
	}
	dir := t.TempDir()
	run(t, root, "git", "archive", "-o", filepath.Join(dir, "tar"), string(release[1]))
	run(t, dir, "tar", "-xf", "tar")
	return dir
}

func run(t *testing.T, dir, program string, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(os.Environ(), "CGO_ENABLED=0")
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return output
}

// A listing is what go list says of a package.
type listing struct {
	ImportPath, Name, Dir string
	GoFiles               []string
}

// A tree is a module's source and its dependencies. It checks declarations only, which is much faster than compiling.
type tree struct {
	module   string
	packages map[string]listing
	// checked is by directory, so that two trees share their dependencies.
	checked map[string]*types.Package
}

var files = token.NewFileSet()

func load(t *testing.T, dir string, checked map[string]*types.Package) tree {
	loaded := tree{module: strings.TrimSpace(string(run(t, dir, "go", "list", "-m"))), packages: map[string]listing{}, checked: checked}
	for list := json.NewDecoder(bytes.NewReader(run(t, dir, "go", "list", "-buildvcs=false", "-deps", "-json=ImportPath,Name,Dir,GoFiles", "./..."))); list.More(); {
		var l listing
		if err := list.Decode(&l); err != nil {
			t.Fatal(err)
		}
		loaded.packages[l.ImportPath] = l
	}
	return loaded
}

func (t tree) Import(path string) (*types.Package, error) { return t.ImportFrom(path, "", 0) }

func (t tree) ImportFrom(path, from string, _ types.ImportMode) (*types.Package, error) {
	if path == "unsafe" {
		return types.Unsafe, nil
	}
	if _, ok := t.packages["vendor/"+path]; ok && strings.HasPrefix(from, filepath.Dir(t.packages["fmt"].Dir)) {
		path = "vendor/" + path // the standard library has its own copies of some modules
	}
	l, ok := t.packages[path]
	if !ok {
		return nil, fmt.Errorf("there is no package %s", path)
	}
	if p := t.checked[l.Dir]; p != nil {
		return p, nil
	}
	var parsed []*ast.File
	for _, name := range l.GoFiles {
		file, err := parser.ParseFile(files, filepath.Join(l.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		parsed = append(parsed, file)
	}
	p, err := (&types.Config{Importer: t, IgnoreFuncBodies: true}).Check(path, files, parsed, nil)
	t.checked[l.Dir] = p
	return p, err
}
