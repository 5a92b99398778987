// Package tests runs the real binary in the native lab. See docs/testing.md.
package tests

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/child"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/sandbox"
)

// A program is a binary that the tests run. If its variable does not name one, it is built.
type program struct{ variable, source, tags string }

var (
	pagemesh        = program{"PAGEMESH_BIN", "../tools/pagemesh", ""}
	corruptPagemesh = program{"PAGEMESH_BIN_CORRUPT", "../tools/pagemesh", "fault_corrupt"}
	labCommand      = program{"PAGEMESH_BIN_LAB", "../tools/lab", ""}
)

func (p program) path() string { return os.Getenv(p.variable) }

func TestMain(m *testing.M) {
	child.PlayRole()
	// The tests that run side by side hardly use the cores. The command line can still override this.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	// Where no lab can run, each test says why.
	if sandbox.Inside() || lab.Check() != nil {
		os.Exit(m.Run())
	}
	code, err := buildAndRerun()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

func buildAndRerun() (exitCode int, err error) {
	dir, err := os.MkdirTemp("", "pagemesh-tests")
	if err != nil {
		return 1, err
	}
	defer os.RemoveAll(dir)
	for _, p := range []program{pagemesh, corruptPagemesh, labCommand} {
		if p.path() != "" {
			continue
		}
		binary := filepath.Join(dir, p.variable, filepath.Base(p.source))
		build := exec.Command("go", "build", "-buildvcs=false", "-tags", p.tags, "-o", binary, p.source)
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := build.CombinedOutput(); err != nil {
			return 1, fmt.Errorf("build %s: %w\n%s", p.source, err, output)
		}
		os.Setenv(p.variable, binary)
	}
	return sandbox.Rerun()
}

// ranAside is for a test that spends nearly all of its time waiting for a time-out. It runs the test beside others
// of that kind, after all the rest, and returns true. The test gets a process and a sandbox of its own, in which this
// returns false: in one process, a file that is open on a frozen mount would hang every test that starts a program.
func ranAside(t *testing.T) bool {
	t.Helper()
	const variable = "PAGEMESH_TEST_ASIDE"
	if os.Getenv(variable) != "" || strings.Contains(flag.Lookup("test.run").Value.String(), "/") {
		return false
	}
	need(t)
	t.Parallel()
	cmd := exec.Command("/proc/self/exe", "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"=1")
	output, err := cmd.CombinedOutput()
	// The prefix keeps tools from taking these lines for this process's own.
	t.Log(strings.ReplaceAll("\n"+strings.TrimSpace(string(output)), "\n", "\n| "))
	if err == nil && strings.Contains(string(output), "\n--- SKIP: "+t.Name()+" ") {
		t.SkipNow()
	}
	must(t, errors.Join(err, says(string(output), "--- PASS: "+t.Name()+" ")))
	return true
}

// need skips the test if this machine cannot run a lab with the given programs. In CI it fails instead.
func need(t testing.TB, programs ...string) {
	t.Helper()
	err := lab.Check(programs...)
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip(err)
	}
}
