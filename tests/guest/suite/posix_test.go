//go:build guest

package suite_test

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
)

// posixExceptions lists the tests that pass on plain NFS but not through pagemesh, and why.
var posixExceptions = map[string]string{}

// OpenSymlinkRace takes minutes under emulation, so it runs only if TestPosixSuite is asked for by name.
var heavyPosixTests = map[string]setting{"OpenSymlinkRace": {}, "DirSeek": newV42, "ReadDirBasic": newV42}

// TestChildRunsPosixSuite is a process of its own because some of the suite fails on plain NFS.
func TestChildRunsPosixSuite(t *testing.T) {
	dir := childPath(t)
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		t.Run(name, func(t *testing.T) {
			if err := os.Mkdir(dir+"/"+name, 0o755); err != nil {
				t.Fatal(err)
			}
			posixtest.All[name](t, dir+"/"+name)
		})
	}
}

var posixVerdict = regexp.MustCompile(`--- (PASS|FAIL|SKIP): TestChildRunsPosixSuite/(\w+) `)

// runPosixSuite returns the names of the tests that passed, and all the output.
func runPosixSuite(s *scene, tests []string) (passed []string, output string) {
	var out strings.Builder
	suite := child(s.Context(), "TestChildRunsPosixSuite/^("+strings.Join(tests, "|")+")$", s.a(""))
	suite.Stdout, suite.Stderr = &out, &out
	s.must(alice.Start(suite))
	_ = suite.Wait() // the verdicts say more
	verdicts := posixVerdict.FindAllStringSubmatch(out.String(), -1)
	if len(verdicts) != len(tests) {
		s.Fatalf("%d verdicts for %d tests:\n%s", len(verdicts), len(tests), &out)
	}
	for _, verdict := range verdicts {
		if verdict[1] == "PASS" {
			passed = append(passed, verdict[2])
		}
	}
	return passed, out.String()
}

func TestPosixSuite(t *testing.T) {
	usual(t)
	tests := slices.Sorted(maps.Keys(posixtest.All))
	tests = slices.DeleteFunc(tests, func(name string) bool {
		where, isHeavy := heavyPosixTests[name]
		return isHeavy && !runsHere(where)
	})
	ours, output := runPosixSuite(newScene(t, covered, ""), tests)
	failed := slices.DeleteFunc(slices.Clone(tests), func(name string) bool { return slices.Contains(ours, name) })
	t.Logf("%d of %d pass; these do not: %v", len(ours), len(tests), failed)
	if len(ours) < len(tests)/2 {
		t.Fatalf("too few pass for the comparison to mean anything:\n%s", output)
	}
	if len(failed) == 0 {
		return
	}
	theirs, _ := runPosixSuite(newScene(t, oracle, ""), failed)
	for _, name := range theirs {
		if reason, known := posixExceptions[name]; known {
			t.Logf("%s is an exception: %s", name, reason)
		} else {
			t.Errorf("%s passes on plain NFS alone", name)
		}
	}
	if t.Failed() {
		t.Log(output)
	}
}
