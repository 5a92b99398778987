package supervisor

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/keeper"
	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/internal/wait"
)

// TestMain makes this binary a worker that mounts nothing, when a test starts it as one.
// It keeps a descriptor that it is sent, and answers any other message with whether it has that.
func TestMain(m *testing.M) {
	if link.Role(os.Getenv(link.RoleVariable)) != link.Worker {
		os.Exit(m.Run())
	}
	const kept = 100
	conn, err := link.Dial(link.RendezvousFD)
	if err == nil {
		err = keeper.Keep(link.KeeperFD, func(error) {})
	}
	if err == nil {
		err = conn.Serve(func(_ link.Message, files []int) (link.Message, error) {
			if len(files) > 0 {
				return link.Message{}, unix.Dup3(files[0], kept, 0)
			}
			return link.Message{}, unix.Fstat(kept, new(unix.Stat_t))
		})
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// launched returns the supervisor's next worker, once its keeper is known.
func launched(t *testing.T, s *supervisor) *worker {
	t.Helper()
	binary, err := os.Open("/proc/self/exe")
	if err != nil {
		t.Fatal(err)
	}
	defer binary.Close()
	w, err := s.launch(binary)
	if err != nil {
		t.Fatal(err)
	}
	s.follow(w)
	table := s.table
	t.Cleanup(func() {
		table.close() // first, so that no keeper is replaced
		table.kill()
	})
	for deadline := time.Now().Add(time.Minute); len(table.processes()) < 2; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the worker has no keeper")
		}
	}
	return w
}

func giveDescriptor(t *testing.T, w *worker) {
	t.Helper()
	if _, err := w.link.Call(t.Context(), link.Message{}, unix.Stderr); err != nil {
		t.Fatal(err)
	}
}

func hasDescriptor(t *testing.T, w *worker) bool {
	t.Helper()
	_, err := w.link.Call(t.Context(), link.Message{})
	if errors.Is(err, link.ErrClosed) {
		t.Fatal(err)
	}
	return err == nil
}

func TestDescriptorTablePassesFromWorkerToWorker(t *testing.T) {
	s := quiet()
	w := launched(t, s)
	giveDescriptor(t, w)
	for _, frozenKeeper := range []bool{false, true} {
		w.kill()
		next := s.table.processes()[0]
		if frozenKeeper {
			_ = next.Signal(unix.SIGSTOP)
		}
		w = launched(t, s)
		if w.Pid != next.Pid || s.table.id != 1 || !hasDescriptor(t, w) {
			t.Fatalf("worker %d of table %d follows keeper %d, or lacks the descriptor", w.Pid, s.table.id, next.Pid)
		}
	}

	w.kill()
	s.table.kill()
	w = launched(t, s)
	if s.table.id != 2 || hasDescriptor(t, w) {
		t.Errorf("after the loss of worker and keeper, table %d is in use, or has the descriptor", s.table.id)
	}
}

func TestFrozenWorkerIsKilledAndKeepsItsDescriptors(t *testing.T) {
	t.Setenv("WATCHDOG_USEC", "20000")
	t.Setenv("WATCHDOG_PID", "")
	s := quiet()
	w := launched(t, s)
	giveDescriptor(t, w)
	if err := w.Signal(unix.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	watching := wait.Go(func() { s.watchWorker(w, time.Millisecond) })
	if !wait.For(watching, time.Minute) || !w.gone() || w.cause().Error() != "signal: killed" {
		t.Fatal("the frozen worker has not been killed")
	}
	if !hasDescriptor(t, launched(t, s)) {
		t.Error("the next worker lacks the descriptor")
	}
}
