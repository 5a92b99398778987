package ledger

import (
	"fmt"
	"maps"
	"math/bits"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

type note struct{ Text string }

func (note) Kind() Kind { return 1 }

type number struct{ N int }

func (number) Kind() Kind { return 2 }

// entry is a note and its words.
type entry struct {
	text  string
	words [4]uint64
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// memory returns the file that the supervisor would hold.
func memory(t testing.TB) *os.File {
	fd, err := unix.MemfdCreate("ledger", unix.MFD_CLOEXEC)
	must(t, err)
	file := os.NewFile(uintptr(fd), "ledger")
	t.Cleanup(func() { _ = file.Close() })
	return file
}

// open leaves earlier views as they are, as a kill would.
func open(t testing.TB, file *os.File) *Ledger {
	fd, err := unix.Dup(int(file.Fd()))
	must(t, err)
	l, err := Open(os.NewFile(uintptr(fd), "ledger"), 1)
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	return l
}

func put(t testing.TB, l *Ledger, e entry) Ref {
	ref, err := Put(l, note{e.text}, e.words)
	must(t, err)
	return ref
}

func notes(l *Ledger) (map[Ref]entry, error) {
	all := map[Ref]entry{}
	return all, Each(l, func(ref Ref, n note) {
		w := l.Words(ref)
		all[ref] = entry{n.Text, [4]uint64{w[0].Load(), w[1].Load(), w[2].Load(), w[3].Load()}}
	})
}

func wantNotes(t *testing.T, l *Ledger, want map[Ref]entry) {
	t.Helper()
	if got, err := notes(l); err != nil || !maps.Equal(got, want) {
		t.Fatalf("the ledger's %d notes are not the %d wanted (%v)", len(got), len(want), err)
	}
}

func usedCells(l *Ledger) (n int) {
	for group := range l.groups.Load() {
		n += bits.OnesCount64(l.used[group].Load())
	}
	return n - 1 // cell 0
}

func TestRecordsSurviveReopening(t *testing.T) {
	file := memory(t)
	l, want := open(t, file), map[Ref]entry{}
	l.Delete(0)
	wantNotes(t, l, nil)
	for _, text := range []string{"", "not UTF-8: \xff\xfe", strings.Repeat("long", 1024)} {
		e := entry{text, [4]uint64{1, 2, 3, 4}}
		ref := put(t, l, e)
		e.words[3] = l.Words(ref)[3].Add(10)
		want[ref] = e
	}
	_, err := Put(l, number{7}, [4]uint64{})
	must(t, err)

	l = open(t, file)
	wantNotes(t, l, want)
	sum := 0
	must(t, Each(l, func(_ Ref, n number) { sum += n.N }))
	if sum != 7 {
		t.Errorf("the records of the other kind add up to %d", sum)
	}
}

func TestRandomChangesAgainstAModel(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random, file := rand.New(rand.NewPCG(seed, 0)), memory(t)
			l, model, refs := open(t, file), map[Ref]entry{}, []Ref(nil)
			for step := range 4000 {
				switch action := random.IntN(1000); {
				case action < 2:
					l = open(t, file)
					wantNotes(t, l, model)
				case action < 600 || len(refs) == 0:
					e := entry{strings.Repeat(fmt.Sprint(step), random.IntN(1+1000>>random.IntN(4))), [4]uint64{random.Uint64()}}
					ref := put(t, l, e)
					if _, taken := model[ref]; taken || ref == 0 {
						t.Fatalf("step %d: got the ref %d", step, ref)
					}
					model[ref], refs = e, append(refs, ref)
				default:
					i := random.IntN(len(refs))
					l.Delete(refs[i])
					delete(model, refs[i])
					refs[i], refs = refs[len(refs)-1], refs[:len(refs)-1]
				}
			}
			wantNotes(t, l, model)
			must(t, Each(l, func(ref Ref, _ note) { l.Delete(ref) }))
			if usedCells(l) != 0 {
				t.Errorf("%d cells are in use without a record", usedCells(l))
			}
		})
	}
}

func TestCellsOfAnInterruptedChangeAreFreed(t *testing.T) {
	file := memory(t)
	l := open(t, file)
	half, whole := put(t, l, entry{text: strings.Repeat("x", 500)}), put(t, l, entry{})
	l.cells[half].kind.Store(0) // the last store of Put, and the first of Delete
	l = open(t, file)
	wantNotes(t, l, map[Ref]entry{whole: {}})
	if usedCells(l) != 1 {
		t.Errorf("%d cells are in use, want 1", usedCells(l))
	}
}

func TestMemoryIsGivenBack(t *testing.T) {
	file := memory(t)
	l, large := open(t, file), entry{text: strings.Repeat("x", 2*growCells*len(cell{}.data))}
	before, deleted, after := put(t, l, entry{}), put(t, l, large), put(t, l, entry{})
	l.Delete(deleted)
	wantNotes(t, open(t, file), map[Ref]entry{before: {}, after: {}})
	var stat unix.Stat_t
	must(t, unix.Fstat(int(file.Fd()), &stat))
	if stat.Blocks*512 > stat.Size/4 {
		t.Errorf("%d bytes of %d still take memory", stat.Blocks*512, stat.Size)
	}
}

func TestConcurrentChanges(t *testing.T) {
	l, text := open(t, memory(t)), strings.Repeat("x", 2000)
	var (
		writers sync.WaitGroup
		last    [4]Ref
	)
	for i := range last {
		writers.Go(func() {
			for range 500 {
				ref, err := Put(l, note{text}, [4]uint64{uint64(i)})
				if err != nil {
					t.Error(err)
				}
				l.Delete(last[i])
				last[i] = ref
			}
		})
	}
	writers.Wait()
	want := map[Ref]entry{}
	for i, ref := range last {
		want[ref] = entry{text, [4]uint64{uint64(i)}}
	}
	wantNotes(t, l, want)
}

// A damaged ledger must be refused, or else work.
func FuzzDamagedLedger(f *testing.F) {
	const group = groupCells * cellSize
	l := open(f, memory(f))
	put(f, l, entry{text: strings.Repeat("x", 100)})
	put(f, l, entry{})
	add := func(size uint16) { f.Add([]byte(string(l.memory[:4*cellSize])), size) }
	add(group)
	add(3 * cellSize) // cut off inside a group
	l.cells[1].length = 1 << 31
	add(group)
	for _, next := range []Ref{1, 3, groupCells, 1 << 31} {
		l.cells[2].next = next
		add(group)
	}
	f.Fuzz(func(t *testing.T, content []byte, size uint16) {
		defer allocs.Limit(t, int(size), 0)()
		file := memory(t)
		_, err := file.Write(content)
		must(t, err)
		must(t, file.Truncate(int64(size)))
		if size%group != 0 {
			if _, err := Open(file, 1); err == nil {
				t.Fatal("a ledger that ends inside a group was opened")
			}
			must(t, file.Truncate(int64(size)/group*group+group))
		}
		l := open(t, file)
		want, err := notes(l)
		if err != nil {
			return
		}
		e := entry{text: strings.Repeat("y", group)}
		want[put(t, l, e)] = e
		wantNotes(t, open(t, file), want)
	})
}
