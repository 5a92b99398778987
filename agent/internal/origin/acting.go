package origin

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/task"
	"github.com/pagemesh/pagemesh/bpf"
)

// acting returns the groups and capabilities behind a request. They are the thread's own, unless the kernel has
// put other credentials in their place: nfsd does so for its clients, and overlayfs for whoever mounted it.
func acting(thread task.ID, own task.Status, uid, gid uint32) (groups []uint32, capabilities uint64, err error) {
	if uid == own.UIDs[3] && gid == own.GID && !own.Kernel() {
		return own.Groups, own.Capabilities, nil
	}
	c, err := readCreds(thread)
	switch {
	case err == nil && c.UID == uid && c.GID == gid:
		return c.Groups, c.Capabilities, nil
	case slices.Contains(own.UIDs[:], uid): // as for access(2), which takes the real ids and keeps the groups
		return own.Groups, own.Capabilities, nil
	case uid == 0:
		return nil, own.Capabilities, nil
	case err == nil:
		return nil, 0, unix.EACCES // it no longer waits for this request
	}
	// To go on without the groups would grant what a file denies to one of them.
	warnOfRefusal(err)
	return nil, 0, fmt.Errorf("%w: %w", unix.EACCES, err)
}

// retryEvery bounds the attempts to load the reader, and the warnings.
const retryEvery = time.Minute

// creds is loaded when it is first needed, which on most nodes is never.
var creds struct {
	sync.Mutex
	reader        *bpf.CredReader
	err           error
	tried, warned time.Time
}

func readCreds(thread task.ID) (bpf.Creds, error) {
	creds.Lock()
	if creds.reader == nil && time.Since(creds.tried) > retryEvery {
		creds.reader, creds.err = bpf.LoadCredReader()
		creds.tried = time.Now()
	}
	reader, err := creds.reader, creds.err
	creds.Unlock()
	if err != nil {
		return bpf.Creds{}, err
	}
	return reader.Read(uint32(thread))
}

func warnOfRefusal(cause error) {
	creds.Lock()
	defer creds.Unlock()
	if time.Since(creds.warned) > retryEvery {
		creds.warned = time.Now()
		slog.Warn("refusing the calls that nfsd or overlayfs makes for a user, whose groups cannot be read", "error", cause,
			"cure", "use Linux 6.1 or later, with BTF, and give the agent CAP_BPF and CAP_PERFMON")
	}
}
