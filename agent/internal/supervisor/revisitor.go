package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"time"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/link"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
)

const (
	// maxRevisits bounds the paths that wait. Any lookup by someone who may does the same, so one can be lost.
	maxRevisits = 1024
	// revisitThreads bounds the lookups in progress.
	revisitThreads = 16
	// revisitDelay lets the refused call return first: its kernel unhashes the entry after our reply.
	revisitDelay = time.Millisecond
)

// revisitor has paths looked up on our own mounts. That takes a process which
// holds no /dev/fuse: one that did, and waited for a dead worker, could never end.
// The process starts when it is first needed.
type revisitor struct {
	log   *slog.Logger
	queue chan link.Revisit
	stop  context.CancelFunc
}

func newRevisitor(log *slog.Logger) *revisitor {
	ctx, stop := context.WithCancel(context.Background())
	r := &revisitor{log: log, queue: make(chan link.Revisit, maxRevisits), stop: stop}
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case first := <-r.queue:
				if err := r.feed(ctx, first); ctx.Err() == nil {
					log.Warn("the process that restores working directories has ended", "error", err)
					time.Sleep(time.Second)
				}
			}
		}
	}()
	return r
}

func (r *revisitor) add(v link.Revisit) {
	select {
	case r.queue <- v:
	default:
	}
}

func (r *revisitor) close() { r.stop() }

func (r *revisitor) feed(ctx context.Context, next link.Revisit) error {
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args, cmd.Env, cmd.Dir, cmd.Stderr = []string{"pagemesh-revisitor"}, environment(link.Revisitor), "/", os.Stderr
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	for encoder := cbor.NewEncoder(input); encoder.Encode(next) == nil; {
		select {
		case next = <-r.queue:
		case <-ctx.Done():
			return cmd.Wait()
		}
	}
	r.add(next)
	return cmd.Wait()
}

// RunRevisitor is the revisitor's process. It returns when the supervisor is gone.
func RunRevisitor() error {
	signal.Ignore(unix.SIGINT, unix.SIGTERM, unix.SIGHUP)
	var (
		gate    = origin.NewGate(revisitThreads)
		mu      sync.Mutex // guards waiting
		waiting = map[string]bool{}
	)
	for decoder := link.Decoder.NewDecoder(os.Stdin); ; {
		var v link.Revisit
		if err := decoder.Decode(&v); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the paths to revisit: %w", err)
		}
		path := string(v.Path)
		mu.Lock()
		if !waiting[path] && len(waiting) < maxRevisits {
			waiting[path] = true
			time.AfterFunc(revisitDelay, func() {
				_ = gate.As(context.Background(), v.As, func(*origin.Thread) error { // the lookup alone matters
					mu.Lock()
					delete(waiting, path)
					mu.Unlock()
					return unix.Lstat(path, new(unix.Stat_t))
				})
			})
		}
		mu.Unlock()
	}
}
