package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/link"
	mountfs "github.com/pagemesh/pagemesh/agent/internal/mount"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/internal/wait"
)

const (
	// maxLookups bounds the paths that wait. Any lookup by someone who may does the same, so one can be lost.
	maxLookups = 1024
	// lookupThreads bounds the lookups in progress.
	lookupThreads = 16
	// lookupDelay lets the refused call return first: its kernel unhashes the entry after our reply.
	lookupDelay = time.Millisecond
)

// lookups is the queue of the paths to look up, and of the small files to read ahead, on our own mounts.
// A link.Child does that, which starts when it is first needed.
type lookups chan link.Lookup

func (l lookups) run(ctx context.Context, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case first := <-l:
			if err := l.feed(ctx, first); ctx.Err() == nil {
				log.Warn("the process that restores working directories has ended", "error", err)
				time.Sleep(time.Second)
			}
		}
	}
}

func (l lookups) feed(ctx context.Context, next link.Lookup) error {
	child, err := link.Lookups.Start(ctx, "pagemesh-lookups")
	if err != nil {
		return err
	}
	defer keepRunning(child.Process)()
	for child.Encode(next) == nil {
		select {
		case next = <-l:
		case <-ctx.Done():
			return child.Wait()
		}
	}
	wait.Offer(l, next)
	return child.Wait()
}

// RunLookups is the process that does the lookups. It returns when the supervisor is gone.
func RunLookups() error {
	signal.Ignore(unix.SIGINT, unix.SIGTERM, unix.SIGHUP)
	var (
		// Reading ahead must not hold up a lookup.
		stats, reads = origin.NewGate(lookupThreads), origin.NewGate(lookupThreads)
		mu           sync.Mutex // guards waiting
		waiting      = map[string]bool{}
	)
	for decoder := link.Decoder.NewDecoder(os.Stdin); ; {
		var v link.Lookup
		if err := decoder.Decode(&v); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the paths to look up: %w", err)
		}
		path := string(v.Path)
		mu.Lock()
		if !waiting[path] && len(waiting) < maxLookups {
			waiting[path] = true
			gate, delay := stats, lookupDelay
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
