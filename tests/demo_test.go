package tests

import (
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pagemesh/pagemesh/tests/internal/child"
)

func startDemo(t *testing.T, flags ...string) job {
	t.Helper()
	need(t)
	logFile := t.TempDir() + "/output"
	p, err := child.Start(exec.Command(labCommand.path(), append([]string{"demo", "--pagemesh", pagemesh.path(), "--nodes", "3"}, flags...)...), logFile)
	must(t, err)
	t.Cleanup(p.Kill)
	return job{p, logFile}
}

func TestDemo(t *testing.T) {
	output := startDemo(t, "--size", "8MB").succeed(t)
	t.Log(output)
	if strings.ContainsAny(output, "\r\x1b") {
		t.Error("it drew progress into a file")
	}
	for label, want := range map[string]float64{"plain NFS": 3, "pagemesh": 1} {
		row := regexp.MustCompile(label + ` .* MB/s .*\(([0-9.]+) copies\)`).FindStringSubmatch(output)
		if row == nil {
			t.Fatalf("no row for %s", label)
		}
		if copies, err := strconv.ParseFloat(row[1], 64); err != nil || copies < want || copies > want*1.2 {
			t.Errorf("%s: %s copies, want about %v", label, row[1], want)
		}
	}
}

func TestInterruptedLabLeavesNothing(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			// The demo's sandbox is nested in this one, so its processes show here.
			const processes = "/proc/[0-9]*"
			before, mountTable := countMatches(t, processes), readText(t, "/proc/self/mountinfo")
			demo := startDemo(t, "--size", "200MB")
			eventually(t, func() error { return is("missing output", missingWord(demo.output(), []string{"nodes"}), "") })
			must(t, atLeast("processes", countMatches(t, processes), before+5))

			must(t, demo.Signal(signal))
			if demo.Wait() == nil {
				t.Error("the demo reported success")
			}
			eventually(t, func() error { return within("processes", countMatches(t, processes), 1, before) })
			must(t, is("the mount table", readText(t, "/proc/self/mountinfo"), mountTable))
		})
	}
}
