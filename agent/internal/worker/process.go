package worker

import (
	"fmt"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh"
	"github.com/pagemesh/pagemesh/agent/internal/fusedev"
	"github.com/pagemesh/pagemesh/agent/internal/keeper"
	"github.com/pagemesh/pagemesh/agent/internal/link"
)

// limits follow the size of the machine.
type limits struct {
	// blocks bounds the blocks that have sums, and those that the probes track.
	blocks int64
	// listings bounds this node's part of the directory.
	listings int
	// directories bounds the descriptors that a mount keeps for directories.
	directories int
}

// prepareProcess returns the descriptors that an earlier worker has left open.
func prepareProcess(logger *slog.Logger) (leftovers map[int]bool, l limits, err error) {
	// These may be meant for the whole agent, and are the supervisor's to act on.
	signal.Ignore(unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGPIPE)
	slog.SetDefault(logger)
	// Libraries write their advice here. Ours says the same, with the cure.
	log.SetFlags(0)
	log.SetOutput(slog.NewLogLogger(logger.Handler(), slog.LevelDebug).Writer())
	// Each creation is made under its caller's.
	unix.Umask(0)
	// A container may refuse these, and the agent works without them.
	_ = os.WriteFile("/proc/self/comm", []byte(keeper.WorkerName), 0)
	descriptors := raiseDescriptorLimit()
	paceCollections()
	debug.SetMaxThreads(2 * fusedev.MaxRequests) // each wait for a lock has one

	var machine unix.Sysinfo_t
	if err := unix.Sysinfo(&machine); err != nil {
		return nil, l, fmt.Errorf("find the size of memory: %w", err)
	}
	// Four times what whole blocks would need: small files and random reads fill few of a block's pages.
	l.blocks = min(4*int64(machine.Totalram)*int64(machine.Unit)/pagemesh.BlockSize, 1<<23)
	l.listings = int(l.blocks)
	l.directories = int(min(descriptors/16, 4096))

	leftovers, err = inherited()
	return leftovers, l, err
}

// raiseDescriptorLimit returns the new limit. The worker has a descriptor for every open file of every job.
func raiseDescriptorLimit() uint64 {
	const wanted = 1 << 20
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // cannot fail
	if limit.Max < wanted && unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: wanted, Max: wanted}) == nil {
		return wanted
	}
	return limit.Cur // which Go has raised as far as anyone may
}

func inherited() (map[int]bool, error) {
	entries, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return nil, fmt.Errorf("list the inherited descriptors: %w; mount /proc", err)
	}
	all := map[int]bool{}
	for _, e := range entries {
		fd, err := strconv.Atoi(e.Name())
		if err != nil || fd <= link.KeeperFD {
			continue
		}
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 {
			all[fd] = true
		}
	}
	return all, nil
}

func (w *worker) claim(descriptors []int) {
	for _, fd := range descriptors {
		delete(w.leftovers, fd)
	}
}
