package estale

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/inode/inodetest"
	"github.com/pagemesh/pagemesh/agent/internal/ledger"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/policy"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// program is a thread whose requests reach a table, one at a time.
type program struct {
	*inodetest.Mount
	retries *Table
	thread  task.ID
	who     *origin.Cred
	unique  fusedev.Unique
	after   func(bool)
}

func (p *program) Unique() fusedev.Unique { return p.unique }
func (p *program) After(f func(bool))     { p.after = f }

// newProgram returns one whose thread is above any real one, so that its system call is unknown.
func newProgram(t *testing.T) *program {
	p := &program{Mount: inodetest.New(t, policy.Mode{}), thread: 1 << 30, who: inodetest.Alice}
	p.Write("f", "first")
	p.resume(nil)
	t.Cleanup(func() { p.retries.Close() })
	return p
}

func (p *program) resume(unanswered map[fusedev.Unique]bool) {
	var err error
	p.retries, err = New(p.Ledger, unanswered)
	p.Must(err)
}

func (p *program) request(do func(Request) error) error {
	p.unique++
	return p.As(p.who, func(t *origin.Thread) error { return do(Request{p, p.thread, t}) })
}

// replace has another client put a new file in the name's place.
func (p *program) replace(text string) {
	p.Write("new", text)
	p.Must(os.Rename(p.Origin("new"), p.Origin("f")))
}

// firstTry is an OPEN that finds the kernel's picture out of date, and may pin what it has opened.
func (p *program) firstTry(n *inode.Inode, pin bool) {
	p.Helper()
	var found *inode.Opened
	if pin {
		p.Must(p.request(func(q Request) (err error) {
			found, err = n.OpenByName(q.Thread, unix.O_RDONLY)
			return err
		}))
	}
	p.Want("the first try's error", p.request(func(q Request) error { return p.retries.Ask(q, n, found, unix.O_RDONLY) }), inode.ErrStale)
}

func (p *program) lookUp(base string) (n *inode.Inode) {
	p.Helper()
	p.Must(p.request(func(q Request) error {
		return p.Top().InDirectory(q.Thread, func(fd origin.FD) error {
			found, retry, err := p.retries.Look(q, p.Top(), fd, base, origin.Cached)
			if err == nil {
				n, err = p.Top().Enter(q.Thread, fd, &found)
			}
			if err == nil {
				retry.Resolve(n)
			}
			return err
		})
	}))
	return n
}

const (
	notSecond = "a first try"
	byName    = "a second try, by name"
)

// open is an OPEN. It returns the text of the file that the table has for it, or else what the table says.
func (p *program) open(n *inode.Inode, flags int) (text string) {
	p.Must(p.request(func(q Request) error {
		found, second := p.retries.Take(q, n, flags)
		defer found.Close()
		if found == nil {
			text = map[bool]string{false: notSecond, true: byName}[second]
			return nil
		}
		data := make([]byte, found.Attr.Size)
		_, err := unix.Pread(int(found.FD), data, 0)
		text = string(data)
		return err
	}))
	return text
}

func TestThePinnedFileAnswersBothTriesHoweverFastTheNameChanges(t *testing.T) {
	p := newProgram(t)
	old := p.lookUp("f")
	p.replace("second")
	p.firstTry(old, true)
	p.replace("third")
	p.Write("other", "")
	p.lookUp("other") // on the way
	n := p.lookUp("f")
	p.replace("fourth")
	p.Want("the second try", p.open(n, unix.O_RDONLY), "second")
	p.Want("the next open", p.open(n, unix.O_RDONLY), notSecond)
}

func TestWithoutAPinWhatTheLookupFindsIsHeld(t *testing.T) {
	p := newProgram(t)
	p.firstTry(p.lookUp("f"), false)
	p.replace("second")
	n := p.lookUp("f")
	p.replace("third")
	p.Want("the second try", p.open(n, unix.O_RDONLY), "second")
}

func TestThePinnedFileHasTheAttributesOfTheSecondTry(t *testing.T) {
	p := newProgram(t)
	n := p.lookUp("f")
	p.firstTry(n, true)
	p.Write("f", "first, and more")
	p.Want("the second try", p.open(n, unix.O_RDONLY), "first, and more")
}

func TestNoOtherOpenGetsThePinnedFile(t *testing.T) {
	p := newProgram(t)
	p.Write("other", "")
	n, other := p.lookUp("f"), p.lookUp("other")
	p.firstTry(n, true)
	p.Want("an open of another file", p.open(other, unix.O_RDONLY), notSecond)
	p.firstTry(n, true)
	p.Want("one with other flags", p.open(n, unix.O_RDWR), byName)
	p.firstTry(n, true)
	p.thread++
	p.Want("another thread's", p.open(n, unix.O_RDONLY), notSecond)
	p.thread--
	p.who = inodetest.Bob
	p.Want("another user's", p.open(n, unix.O_RDONLY), byName)
	p.Want("the descriptors", len(p.Descriptors("f")), 0)
}

func TestAHeldFileIsOpenedWithTheCallersRights(t *testing.T) {
	p := newProgram(t)
	p.firstTry(p.lookUp("f"), false)
	p.Must(os.Chmod(p.Origin("f"), 0o600))
	p.Want("the second try", p.open(p.lookUp("f"), unix.O_RDONLY), byName)
}

func TestAReplacedSymlinkIsReadAsItsLookupFoundIt(t *testing.T) {
	p := newProgram(t)
	link := func(target string) {
		p.Must(errors.Join(os.Symlink(target, p.Origin("new")), os.Rename(p.Origin("new"), p.Origin("link"))))
	}
	var target []byte
	readlink := func(n *inode.Inode) error {
		return p.request(func(q Request) error {
			return p.retries.ReachLink(q, n, func(fd origin.FD) (err error) {
				target, err = fd.Readlink()
				return err
			})
		})
	}
	link("a")
	n := p.lookUp("link")
	link("b")
	p.Want("the first try's error", readlink(n), inode.ErrStale)
	n = p.lookUp("link")
	link("c")
	p.Must(readlink(n))
	p.Want("the target", string(target), "b")
}

func TestThePinOfAThreadThatIsGoneIsClosedInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newProgram(t)
		p.firstTry(p.lookUp("f"), true)
		for _, want := range []int{1, 0} {
			time.Sleep(retryLasts * 2 / 3)
			p.Want("the descriptors", len(p.Descriptors("f")), want)
			p.Want("the retry is pending", p.retries.Pending(p.thread), want == 1)
		}
	})
}

func TestALaterSystemCallIsNoSecondTry(t *testing.T) {
	p := newProgram(t)
	var pipes [2][2]int
	for i := range pipes {
		p.Must(unix.Pipe(pipes[i][:]))
	}
	started := make(chan task.ID)
	go func() {
		runtime.LockOSThread()
		started <- task.ID(unix.Gettid())
		for _, pipe := range pipes {
			_ = origin.Retry(func() error { // it ends when the test closes the pipe
				_, err := unix.Read(pipe[0], make([]byte, 1))
				return err
			})
			unix.Close(pipe[0])
		}
	}()
	p.thread = <-started
	awaitRead := func(pipe [2]int) {
		p.Await("a read", func() bool {
			return strings.HasPrefix(string(task.CallOf(p.thread)), fmt.Sprintf("%d %#x ", unix.SYS_READ, pipe[0]))
		})
	}
	defer unix.Close(pipes[1][1])
	n := p.lookUp("f")
	awaitRead(pipes[0])
	p.firstTry(n, true)
	p.Want("an open in the same call", p.open(n, unix.O_RDONLY), "first")
	p.firstTry(n, true)
	unix.Close(pipes[0][1])
	awaitRead(pipes[1])
	p.Want("an open in the next", p.open(n, unix.O_RDONLY), notSecond)
}

func TestTheNextWorkerKnowsASecondTryUntilItIsAnswered(t *testing.T) {
	for what, c := range map[string]struct {
		tries, replies int
		want           string
	}{
		"the first try unanswered": {1, 0, notSecond}, "the first try answered": {1, 1, byName},
		"the second try unanswered": {2, 1, byName}, "the second try answered": {2, 2, notSecond},
	} {
		synctest.Test(t, func(t *testing.T) { // so that the timers of the killed worker never fire
			p := newProgram(t)
			n := p.lookUp("f")
			p.firstTry(n, true)
			if c.tries == 2 {
				p.open(n, unix.O_RDONLY)
			}
			p.Restart(false, func() { p.resume(map[fusedev.Unique]bool{p.unique: c.replies < c.tries}) })
			p.Want("an open after a kill with "+what, p.open(p.Get(n.ID), unix.O_RDONLY), c.want)
		})
	}
}

func TestAnAnsweredRetryLeavesNoRecord(t *testing.T) {
	p := newProgram(t)
	n := p.lookUp("f")
	p.firstTry(n, true)
	p.open(n, unix.O_RDONLY)
	p.after(true)
	p.firstTry(n, true)
	p.retries.Drop(p.thread)
	p.Must(ledger.Each(p.Ledger, func(_ ledger.Ref, r record) { t.Errorf("%+v is left", r) }))
}
