//go:build guest

package suite_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/guestlab"
)

func TestOneUserCannotTakeAllDescriptors(t *testing.T) {
	const limit = 200
	needAgents(t)
	heavy(t, oldV3, newV3)
	play(t, ownCluster(t, nfs()), func(s *scene) {
		s.cover(guestlab.Product)
		worker := s.status(s.cluster[0]).PID
		root.Do(func() { s.must(unix.Prlimit(worker, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil)) })
		var readers []*os.File
		for i := range limit {
			name := fmt.Sprint("read", i)
			s.write(s.server(name), []byte(name))
			readers = append(readers, s.open(s.a(name), os.O_RDONLY))
		}
		var refusal error
		for i := 0; refusal == nil && i < limit; i++ {
			var writer *os.File
			writer, refusal = os.Create(s.a(fmt.Sprint("written", i)))
			if refusal == nil {
				s.Cleanup(func() { _ = writer.Close() })
			}
		}
		s.refused("too many opens for writing", refusal, unix.EMFILE)
		bob.Do(func() { s.write(s.a("another's"), secret) })
		for i, reader := range readers {
			s.expectOpen(reader, fmt.Append(nil, "read", i))
		}
	})
}

func TestStuckSubmountHoldsUpOnlyThoseInIt(t *testing.T) {
	const callers = 70
	heavy(t, oldV3, newV3)
	cut := ownCluster(t, nfs(), nfs())
	play(t, cut[:1], func(s *scene) {
		s.must(os.MkdirAll(s.a("parent/below"), 0o755))
		s.place("healthy", secret, alice, 0o644)
		root.Do(func() { s.must(unix.Mount(s.on(cut[1], ""), s.a("parent/below"), "", unix.MS_BIND, "")) })
		defer root.Do(func() { s.must(unix.Unmount(s.a("parent/below"), unix.MNT_DETACH)) })
		s.cover(guestlab.Product)
		if !*plain {
			defer root.Do(func() { s.must(s.cluster[0].Uncover()) })
		}
		s.stat(s.a("parent/below"))

		threads := make(chan int, callers)
		var waiting []<-chan error
		func() {
			root.Do(func() { s.must(cut[1].LoseServer()) })
			defer root.Do(func() { s.must(cut[1].RegainServer()) })
			for range callers {
				dir := s.a("parent/below")
				waiting = append(waiting, start(func() error {
					threads <- unix.Gettid()
					return unix.Statfs(dir, &unix.Statfs_t{})
				}))
			}
			for range callers {
				stack := fmt.Sprintf("/proc/self/task/%d/stack", <-threads)
				s.eventually(func() error { return waitsForFiles(stack) })
			}
			time.Sleep(time.Second) // until the agent has passed their calls on
			s.must(s.finish(start(func() error {
				listed, err := names(s.a("parent"))
				if err == nil && !slices.Contains(listed, "below") {
					err = fmt.Errorf("the parent lists %q", listed)
				}
				return errors.Join(err, holds(s.a("healthy"), secret), os.WriteFile(s.a("parent/new"), secret, 0o644))
			})))
			if slices.ContainsFunc(waiting, func(result <-chan error) bool { return len(result) > 0 }) {
				s.Error("a caller did not wait for the server")
			}
		}()
		s.must(s.finishAll(waiting))
	})
}
