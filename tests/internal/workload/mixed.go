package workload

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/pagemesh/pagemesh/tests/internal/child"
	"github.com/pagemesh/pagemesh/tests/internal/content"
)

// pace is the pause between a worker's steps. It leaves the agents some of the cores.
const pace = 10 * time.Millisecond

// Mixed is one node's share of a workload that reads, rewrites, appends and
// renames, and checks every result.
type Mixed struct {
	// Name is unique among the nodes.
	Name string
	Seed uint64
	// Dir is the node's mount of the export.
	Dir string
	// Fixed are files that nobody changes.
	Fixed []File
	// Ledger is a file outside the export, which all nodes share. See rewritten.
	Ledger string
}

var mixedRole = child.NewRole("mixed", Mixed.run)

// Command returns the job. It works until its standard input ends, and then prints a Report.
func (m Mixed) Command() *exec.Cmd { return mixedRole.Command(m) }

func (m Mixed) run() error {
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		stop()
	}()
	t := &tally{}
	log, err := content.Open(filepath.Join(m.Dir, LogName(m.Name)), os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	if err != nil {
		return err
	}
	shared := rewritten{filepath.Join(m.Dir, rewrittenName), m.Ledger}
	var workers sync.WaitGroup
	for i, step := range []func(n int, random *rand.Rand){
		func(_ int, random *rand.Rand) { m.readFixed(t, random) },
		func(_ int, random *rand.Rand) { m.readFixed(t, random) },
		func(_ int, random *rand.Rand) { shared.step(t, random) },
		func(n int, _ *rand.Rand) { appendRecord(t, log, n) },
		func(n int, _ *rand.Rand) { m.churnNames(t, n) },
	} {
		workers.Go(func() {
			random := rand.New(rand.NewPCG(m.Seed, uint64(i)))
			for n := 0; ctx.Err() == nil; n++ {
				step(n, random)
				time.Sleep(pace)
			}
		})
	}
	workers.Wait()
	t.repeatable("close the log", log.Close)
	return json.NewEncoder(os.Stdout).Encode(t.report)
}

func (m Mixed) readFixed(t *tally, random *rand.Rand) {
	const longestRead, evictOneIn = 512 << 10, 40
	file := m.Fixed[random.IntN(len(m.Fixed))]
	offset := random.Int64N(file.Size)
	length := int(min(1+random.Int64N(longestRead), file.Size-offset))
	evict := random.IntN(evictOneIn) == 0
	t.repeatable("read", func() error {
		f, err := content.Open(file.Path, os.O_RDONLY)
		if err != nil {
			return err
		}
		err = errors.Join(file.VerifyAt(f, offset, length), f.Close())
		if err == nil && evict {
			err = content.Evict(file.Path) // so that reads go on missing
		}
		return err
	})
	t.checked(int64(length))
}

// churnNames makes calls that would fail, with EEXIST or ENOENT, if they were carried out twice.
func (m Mixed) churnNames(t *tally, n int) {
	dir := filepath.Join(m.Dir, fmt.Sprintf("%s-%d", m.Name, n))
	first, second := filepath.Join(dir, "first"), filepath.Join(dir, "second")
	_ = t.once("mkdir", func() error { return os.Mkdir(dir, 0o755) }) &&
		t.once("create", func() error {
			f, err := content.Open(first, os.O_WRONLY|os.O_CREATE|os.O_EXCL)
			if err != nil {
				return err
			}
			return f.Close()
		}) &&
		t.once("rename", func() error { return syscall.Rename(first, second) }) &&
		t.once("unlink", func() error { return syscall.Unlink(second) }) &&
		t.once("rmdir", func() error { return syscall.Rmdir(dir) })
}
