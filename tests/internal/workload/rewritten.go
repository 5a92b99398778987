package workload

import (
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pagemesh/pagemesh/tests/internal/content"
)

const rewrittenName = "rewritten"

// rewritten is a file that all nodes read and rewrite, in turns. A lock on the
// ledger, which no agent sees, keeps the turns, and the ledger's size counts
// the rewrites: so each reader knows what close-to-open consistency owes it.
type rewritten struct{ path, ledger string }

// generation returns the file's contents after n rewrites. Every other one keeps the size.
func generation(n int64) content.Content {
	const firstSeed, size, sizes = 1 << 20, 600_000, 5
	return content.Content{Seed: firstSeed + uint64(n), Size: size + n/2%sizes*10_001}
}

// Prepare makes the ledger, and the file in the exported directory, that mixed jobs start from.
func Prepare(exportDir, ledger string) error {
	return errors.Join(os.WriteFile(ledger, nil, 0o644), generation(0).Write(filepath.Join(exportDir, rewrittenName)))
}

// CheckRewritten fails unless the exported directory holds the last rewrite, and returns their number.
func CheckRewritten(exportDir, ledger string) (int64, error) {
	info, err := os.Stat(ledger)
	if err != nil {
		return 0, err
	}
	return info.Size(), generation(info.Size()).Verify(filepath.Join(exportDir, rewrittenName))
}

func (r rewritten) step(t *tally, random *rand.Rand) {
	// Rarely enough that a version settles, and is shared, before the next.
	const rewriteOneIn = 100
	rewrite := random.IntN(rewriteOneIn) == 0
	ledger, n, err := r.takeTurn(rewrite)
	if err != nil {
		t.repeatable("take a turn", func() error { return err })
		return
	}
	defer ledger.Close()
	if !rewrite {
		t.repeatable("read the rewritten file", func() error { return generation(n).Verify(r.path) })
		t.checked(generation(n).Size)
		return
	}
	const tries = 3 // a rewrite that fails must not spoil the readers' turns
	for range tries {
		if t.repeatable("rewrite", func() error { return generation(n + 1).Write(r.path) }) {
			t.repeatable("count the rewrite", func() error { return ledger.Truncate(n + 1) })
			return
		}
	}
}

func (r rewritten) takeTurn(alone bool) (ledger *os.File, rewrites int64, err error) {
	if ledger, err = os.OpenFile(r.ledger, os.O_RDWR, 0); err != nil {
		return nil, 0, err
	}
	how := syscall.LOCK_SH
	if alone {
		how = syscall.LOCK_EX
	}
	if err = syscall.Flock(int(ledger.Fd()), how); err == nil {
		rewrites, err = ledger.Seek(0, io.SeekEnd)
	}
	if err != nil {
		ledger.Close()
	}
	return ledger, rewrites, err
}
