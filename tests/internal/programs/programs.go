// Package programs runs real programs in a home directory while its worker is
// killed again and again. Each script checks its own results.
package programs

import (
	"embed"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/exerciser"
)

//go:embed *.sh
var scripts embed.FS

// Names lists the scripts.
var Names = []string{"git", "build", "sqlite", "python", "rsync", "tar"}

// Needs lists the commands that they run, beyond the basic ones.
var Needs = []string{"git", "make", "cc", "sqlite3", "/usr/bin/python3", "rsync"}

// A Workload says how much the scripts do.
type Workload struct {
	// Tree is a directory on the local disk, for those that copy one.
	Tree string
	// Size counts source files, modules and transactions.
	Size int
}

// Command prepares a script to run in a new directory of a home. Elsewhere is
// the same home for the second of two processes that share a file.
func (w Workload) Command(name, home, elsewhere string) *exec.Cmd {
	script, err := scripts.ReadFile(name + ".sh")
	const start = `cd "$(mktemp -d "$HOME/$0-XXXXXX")"; elsewhere=$elsewhere/${PWD##*/}` + "\n"
	// The trace tells which command failed.
	cmd := exec.Command("sh", "-exc", start+string(script)+`cd; rm -rf "$OLDPWD"`, name)
	cmd.Env = []string{"PATH=/usr/bin:/bin", "HOME=" + filepath.Clean(home), "elsewhere=" + elsewhere, "tree=" + w.Tree, "size=" + strconv.Itoa(w.Size)}
	cmd.Dir, cmd.Err = "/", errors.Join(cmd.Err, err)
	return cmd
}

// UnderKills repeats run until it fails, or each agent's worker has been killed at least
// so many times under it. It returns the number of kills.
func UnderKills(agents []exerciser.Agent, least int, spacing time.Duration, run func() error) (kills int, err error) {
	if len(agents) == 0 {
		return 0, run()
	}
	var enough atomic.Bool
	result := make(chan error, 1)
	go func() {
		err := run()
		for err == nil && !enough.Load() {
			err = run()
		}
		result <- err
	}()
	for {
		select {
		case err := <-result:
			return kills, err
		case <-time.After(spacing / time.Duration(len(agents))):
		}
		if _, err := exerciser.KillWorker(agents[kills%len(agents)]); err != nil {
			enough.Store(true)
			return kills, errors.Join(fmt.Errorf("kill a worker: %w", err), <-result)
		}
		kills++
		enough.Store(kills >= least*len(agents))
	}
}

// Explain adds the end of a script's output to its failure.
func Explain(err error, output string) error {
	if err != nil {
		return fmt.Errorf("%w:\n%s", err, output[max(0, len(output)-1500):])
	}
	return nil
}
