//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

// holdings sets up, on node a, all that a long job holds. It returns a check
// that all of it still works, and a last one that it can be let go.
func holdings(s *scene) (intact, release func()) {
	data := noise(1, 2*block)
	s.cached("read", data)
	reader := s.open(s.a("read"), os.O_RDONLY)

	s.write(s.a("mapped"), make([]byte, page))
	mapped := s.open(s.a("mapped"), os.O_RDWR)
	memory, unmap := s.mmap(mapped, page, unix.PROT_READ|unix.PROT_WRITE)
	s.must(mapped.Close())
	round := byte(0)
	s.copyMapped(memory, noise(round, page))

	s.write(s.a("unlinked"), secret)
	s.write(s.a("only read"), secret)
	unlinked, unlinkedReader := s.open(s.a("unlinked"), os.O_RDWR), s.open(s.a("only read"), os.O_RDONLY)
	s.must(errors.Join(os.Remove(s.a("unlinked")), os.Remove(s.a("only read"))))

	s.must(os.Mkdir(s.a("dir"), 0o755))
	s.write(s.a("dir/file"), secret)
	listing := s.open(s.a("dir"), os.O_RDONLY)
	stander := exec.CommandContext(s.Context(), "sleep", "600")
	stander.Dir = s.a("dir")
	s.must(alice.Start(stander))
	s.Cleanup(func() { kill(stander) })

	var held, wanted []*os.File
	for _, lock := range lockKinds {
		s.place(lock.name, nil, alice, 0o644)
		held, wanted = append(held, s.open(s.a(lock.name), os.O_RDWR)), append(wanted, s.open(s.outsider(lock.name), os.O_RDWR))
		s.must(lock.try(held[len(held)-1]))
	}

	intact = func() {
		// Without their pages, the reads must reach the agent.
		for file, want := range map[*os.File][]byte{reader: data, unlinked: secret, unlinkedReader: secret} {
			s.must(unix.Fadvise(fd(file), 0, 0, unix.FADV_DONTNEED))
			s.expectOpen(file, want)
		}
		_, err := unlinked.WriteAt(secret, 0)
		s.must(errors.Join(err, unlinked.Sync()))

		s.must(unix.Msync(memory, unix.MS_SYNC))
		s.expect(s.server("mapped"), noise(round, page))
		round++
		s.copyMapped(memory, noise(round, page))

		s.must(standsIn(stander, stander.Dir))
		root.Do(func() { s.expect(fmt.Sprintf("/proc/%d/cwd/file", stander.Process.Pid), secret) })
		_, err = listing.Seek(0, 0)
		s.must(err)
		if list, err := listing.Readdirnames(0); !slices.Equal(list, []string{"file"}) {
			s.Errorf("an open directory lists %q: %v", list, err)
		}
		for i, lock := range lockKinds {
			s.refused("another node's "+lock.name, lock.try(wanted[i]), unix.EAGAIN)
		}
	}
	release = func() {
		unmap()
		s.must(fcntlLock.unlock(held[0]))
		s.must(errors.Join(held[1].Close(), unlinked.Close(), unlinkedReader.Close()))
		for i, lock := range lockKinds {
			s.eventually(func() error { return lock.try(wanted[i]) })
		}
		s.eventually(func() error {
			if left, _ := filepath.Glob(s.server(".nfs*")); len(left) > 0 {
				return fmt.Errorf("%s is still held open", left)
			}
			return nil
		})
	}
	return intact, release
}

// killWorker kills node a's worker, and waits for the next.
func killWorker(s *scene) {
	agent, old := s.cluster[0].Agent, s.status(s.cluster[0]).PID
	root.Do(func() { s.must(unix.Kill(old, unix.SIGKILL)) })
	killed := time.Now()
	s.eventually(func() error {
		status, err := agent.Status()
		if err == nil && status.PID == old {
			err = errors.New("the killed worker still answers")
		}
		return err
	})
	s.Log("a new worker answers after", time.Since(killed))
}

func TestJobSurvivesAKilledWorker(t *testing.T) {
	heavy(t, oldV42, newV3)
	needAgents(t)
	play(t, ownCluster(t, nfs()), func(s *scene) {
		s.cover(guestlab.Product, "--discards=false")
		intact, release := holdings(s)
		killWorker(s)
		intact()

		busy := startLoad(s, unix.EIO) // of a call left in doubt
		// With a fifth death in quick succession the supervisor would give up.
		for range 3 {
			killWorker(s)
			busy.awaitProgress()
		}
		busy.stop()
		intact()
		release()
	})
}

func TestRestartFailsNoCall(t *testing.T) {
	heavy(t, oldV3, newV42)
	needAgents(t)
	play(t, ownCluster(t, nfs()), func(s *scene) {
		s.cover(guestlab.Product)
		intact, release := holdings(s)
		var blockers []*os.File
		var waiters []<-chan error
		for _, lock := range lockKinds {
			name := "awaited-" + lock.name
			s.place(name, nil, alice, 0o644)
			blocker := s.open(s.outsider(name), os.O_RDWR)
			s.must(lock.try(blocker))
			_, waiter := s.startWaiter(lock, s.open(s.a(name), os.O_RDWR))
			blockers, waiters = append(blockers, blocker), append(waiters, waiter)
		}

		busy := startLoad(s)
		for range 2 {
			old := s.status(s.cluster[0]).PID
			s.must(s.cluster[0].Agent.Restart())
			if s.status(s.cluster[0]).PID == old {
				s.Fatal("the old worker still serves")
			}
			busy.awaitProgress()
			intact()
		}
		busy.stop()

		for i, lock := range lockKinds {
			if len(waiters[i]) > 0 {
				s.Fatalf("the wait for %s ended while another node held it: %v", lock.name, <-waiters[i])
			}
			s.must(lock.unlock(blockers[i]))
			s.must(s.finish(waiters[i]))
			s.refused("the waiter holds the lock now", lock.try(blockers[i]), unix.EAGAIN)
		}
		release()
	})
}
