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
	mountfs "github.com/pagemesh/pagemesh/agent/internal/mount"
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

// revisitor has paths looked up, and small files read ahead, on our own mounts. That takes a process which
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
	cmd.Args, cmd.Env, cmd.Dir, cmd.Stderr = []string{"pagemesh-revisitor"}, link.Revisitor.Environment(), "/", os.Stderr
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	defer keepRunning(cmd.Process)()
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
		// Reading ahead must not hold up a lookup.
		lookups, reads = origin.NewGate(revisitThreads), origin.NewGate(revisitThreads)
		mu             sync.Mutex // guards waiting
		waiting        = map[string]bool{}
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
			gate, delay := lookups, revisitDelay
			if v.Read > 0 {
				gate, delay = reads, 0
			}
			time.AfterFunc(delay, func() {
				_ = gate.As(context.Background(), v.As, func(*origin.Thread) error { // the lookup alone matters
					mu.Lock()
					delete(waiting, path)
					mu.Unlock()
					if v.Read > 0 {
						return readAhead(path, v.Read)
					}
					return unix.Lstat(path, new(unix.Stat_t))
				})
			})
		}
		mu.Unlock()
	}
}

// readAhead opens nothing but a regular file, and by no symlink: the path may have changed.
func readAhead(path string, bytes int64) error {
	found, err := unix.Openat2(unix.AT_FDCWD, path, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS})
	if err != nil {
		return err
	}
	name := origin.FD(found)
	defer name.Close()
	if a, err := name.Stat("", origin.Identity); err != nil || a.Type() != unix.S_IFREG {
		return err
	}
	file, err := name.Reopen(unix.O_RDONLY | mountfs.ReadAheadFlag)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := unix.Fadvise(int(file), 0, bytes, unix.FADV_WILLNEED); err != nil {
		return err
	}
	// Waiting for the last byte keeps the reads in progress to the gate's number.
	_, err = unix.Pread(int(file), make([]byte, 1), bytes-1)
	return err
}
