// Package workload holds the jobs that tests run on a node. Each is a process
// of its own, so that it can hang, or be killed, without the test.
package workload

import (
	"os/exec"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/pagemesh/pagemesh/tests/internal/child"
	"github.com/pagemesh/pagemesh/tests/internal/content"
)

// A File is a path, and what must be found there.
type File struct {
	Path string
	content.Content
}

var readerRole = child.NewRole("reader", func(files []File) error {
	var group errgroup.Group
	for _, f := range files {
		group.Go(func() error { return f.Verify(f.Path) })
	}
	return group.Wait()
})

// Reader returns a job that reads and checks all the files at once, on a thread each.
func Reader(files ...File) *exec.Cmd { return readerRole.Command(files) }

var burnerRole = child.NewRole("burner", func(threads int) error {
	runtime.GOMAXPROCS(threads)
	var group errgroup.Group
	for range threads {
		group.Go(func() error {
			for c := (content.Content{}); ; c.Seed++ {
				c.At(0, 64)
			}
		})
	}
	return group.Wait()
})

// Burner returns a job that keeps some threads computing until it is killed.
func Burner(threads int) *exec.Cmd { return burnerRole.Command(threads) }
