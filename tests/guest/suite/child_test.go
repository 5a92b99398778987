//go:build guest

package suite_test

import (
	"context"
	"os"
	"os/exec"
	"testing"
)

// child prepares a process that runs the tests matching a pattern, on one path.
func child(ctx context.Context, pattern, path string) *exec.Cmd {
	return exec.CommandContext(ctx, os.Args[0], "-test.v", "-test.run="+pattern, "-child="+path)
}

// childPath returns the path that a child works on. In the suite's own process it skips the test.
func childPath(t *testing.T) string {
	t.Helper()
	if *childOf == "" {
		t.Skip("runs as a child of another test")
	}
	return *childOf
}

func kill(cmd *exec.Cmd) {
	root.Do(func() { _ = cmd.Process.Kill() })
	_ = cmd.Wait() // reports the kill
}
