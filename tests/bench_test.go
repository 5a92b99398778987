package tests

import (
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// The figures that this checks are counts, which hold on any machine.
func TestBench(t *testing.T) {
	need(t)
	out := t.TempDir()
	run := func(args ...string) string {
		t.Helper()
		cmd := exec.Command(labCommand.path(), args...)
		var progress strings.Builder
		cmd.Stderr = &progress
		table, err := cmd.Output()
		if err != nil {
			t.Fatalf("lab %s: %v\n%s", args[0], err, &progress)
		}
		return string(table)
	}
	table := run("bench", "--pagemesh", pagemesh.path(), "--out", out, "--rows", "lane-quic,web", "--scale", "0.01", "--runs", "1")
	t.Log(table)
	for figure, bounds := range map[string][2]float64{
		"The server sent":                       {0, 0.5},
		"The server sent, of the bytes touched": {1, 4.5},
		"Plain NFS: the server sent":            {1.1, 4.5},
		"Both agents":                           {0.01, 1e6},
		"Both ends of the floor":                {0.01, 1e6},
	} {
		row := regexp.MustCompile(`(?m)^\| ` + figure + ` \| ([0-9.]+)`).FindStringSubmatch(table)
		if row == nil {
			t.Fatalf("no figure %q", figure)
		}
		if value, err := strconv.ParseFloat(row[1], 64); err != nil || value < bounds[0] || value > bounds[1] {
			t.Errorf("%s: %s, want %v to %v", figure, row[1], bounds[0], bounds[1])
		}
	}
	// Plain NFS reads the file's 5 MB from the server, at most 1 MiB at a time.
	if !regexp.MustCompile(`(?m)^\| Plain NFS \| .* \| ([5-9]|[1-9][0-9]+) \| 5\.[0-9]+ \|$`).MatchString(table) {
		t.Error("plain NFS's rate lacks the server's calls and bytes")
	}
	must(t, is("the table from the saved results", run("report", "--from", out), table))

	for flag, want := range map[string]string{"--rows=crowds": "crowd-gigabit", "--runs=0": "1 or more", "--scale=NaN": "between"} {
		if output, err := exec.Command(labCommand.path(), "bench", flag).CombinedOutput(); err == nil || !strings.Contains(string(output), want) {
			t.Errorf("%s gave %v: %s", flag, err, output)
		}
	}
}
