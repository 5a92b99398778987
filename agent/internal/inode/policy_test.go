package inode_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
)

var (
	modes = []policy.Mode{{}, {Kind: policy.Strict}, {Kind: policy.Lease, Term: time.Minute}, {Kind: policy.Immutable}}
	bases = []string{"a", "b", "c.so"}
)

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func randomPath(random *rand.Rand, top string, parts []string) string {
	for range random.IntN(4) {
		top += "/" + pick(random, parts)
	}
	return top
}

func randomRules(random *rand.Rand) *policy.Table {
	table := &policy.Table{}
	for range random.IntN(3) {
		glob := randomPath(random, pick(random, []string{"/mnt", "/mnt", "/*", "**/a", "/other"}), append([]string{"*", "**", "*.so", "{a,b/a}", "[ab]", "a[!x]b", `a\/b`, "a?b"}, bases...))
		table.Rules = append(table.Rules, policy.Rule{Path: glob, Consistency: new(pick(random, modes)), Priority: new(policy.Priority(random.IntN(4)))})
	}
	for range random.IntN(2) {
		table.Live = append(table.Live, policy.Live{Path: []byte(randomPath(random, "/mnt", bases)), Mode: pick(random, modes)})
	}
	return table
}

// tree is the inodes that a test has looked up, and the path by which each was last seen.
type tree struct {
	*inodetest.Mount
	random *rand.Rand
	inodes []*inode.Inode
	paths  map[*inode.Inode]string
}

// change makes a directory, a file or a link, moves one, or sets other rules.
func (w *tree) change() {
	dir, n, base := pick(w.random, w.inodes), pick(w.random, w.inodes), pick(w.random, bases)
	from, to := w.paths[n], path.Join(w.paths[dir], base)
	var err error
	switch w.random.IntN(6) {
	case 0:
		w.Policies.Store(randomRules(w.random))
		return
	case 1:
		err = os.Mkdir(w.Origin(to), 0o755)
	case 2:
		err = unix.Mknod(w.Origin(to), unix.S_IFREG, 0)
	case 3:
		err = os.Link(w.Origin(from), w.Origin(to))
	default:
		err = unix.Renameat2(unix.AT_FDCWD, w.Origin(from), unix.AT_FDCWD, w.Origin(to), unix.RENAME_NOREPLACE)
		if err != nil || n == w.Top() {
			return
		}
		for each, name := range w.paths {
			if policy.Within(name, from) {
				w.paths[each] = to + name[len(from):]
			}
		}
		if w.random.IntN(2) == 0 { // else another client has done it, and a lookup finds out
			n.Move(n.Name(), dir.Child(base))
			return
		}
	}
	if err == nil {
		n = w.Lookup(to)
		w.inodes, w.paths[n] = append(w.inodes, n), to
	}
}

func (w *tree) check(n *inode.Inode) {
	table, name := w.Policies.Load(), path.Join(w.At, w.paths[n])
	what, want := fmt.Sprintf(" of %s under %+v", name, *table), table.Decide(name, w.Standard)
	w.Want("the mode"+what, n.Mode().Mode, want.Mode)
	if !n.IsDir() {
		w.Want("the priority"+what, n.Pages().Inode().Priority(), want.Priority)
		return
	}
	base := pick(w.random, bases)
	w.Want("the mode of "+base+" in the directory"+what, n.ModeOf(base).Mode, table.Decide(path.Join(name, base), w.Standard).Mode)
}

func TestTheCachedPolicyIsAlwaysThatOfThePath(t *testing.T) {
	for seed := range uint64(24) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := inodetest.New(t, modes[seed%4])
			w := &tree{m, rand.New(rand.NewPCG(seed, 0)), []*inode.Inode{m.Top()}, map[*inode.Inode]string{m.Top(): "."}}
			for range 200 {
				w.change()
				for range 4 { // not all, so that some sleep through several changes
					w.check(pick(w.random, w.inodes))
				}
			}
		})
	}
}

func TestAFileWithoutANameIsCloseToOpen(t *testing.T) {
	m := inodetest.New(t, policy.Mode{Kind: policy.Immutable})
	m.Write("f", "")
	n := m.Lookup("f")
	m.Want("the error of a change", n.Mode().MayChange(), unix.EROFS)
	n.MarkStale()
	m.Want("the mode", n.Mode(), inode.Mode{})
}

func TestWithoutRulesTheNamesInALostDirectoryKeepTheMountsMode(t *testing.T) {
	m := inodetest.New(t, policy.Mode{Kind: policy.Immutable})
	m.Write("d/f", "")
	d, f := m.Lookup("d"), m.Lookup("d/f")
	d.MarkStale()
	m.Want("the error of a change to its file", f.Mode().MayChange(), unix.EROFS)
	m.Want("the error of a new name", d.MayChange("new"), unix.EROFS)
}

// local is a file that a program has open which takes the mount for a local disk.
type local struct{ inode.Opens }

func (local) Strict() bool { return true }

func TestAStrictOpenMakesReadsExactButNoTreeWritable(t *testing.T) {
	for _, standard := range modes {
		m := inodetest.New(t, standard)
		m.Write("f", "")
		n := m.Lookup("f")
		n.FirstOpen(local{n.Opens()})
		m.Want("exactness under "+standard.String(), n.Mode().Exact(), standard.Kind != policy.Immutable)
		m.Want("writing through under "+standard.String(), n.Mode().WritesThrough(), standard.Kind == policy.Strict)
	}
}
