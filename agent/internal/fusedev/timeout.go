package fusedev

import (
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// longestTimeout is the most that an INIT reply can ask for. It cannot ask for none.
const longestTimeout = math.MaxUint16 * time.Second

// Timeouts are the sysctls by which Linux 6.14 and later abort a whole mount when one request has waited too long. 0 is none.
type Timeouts struct{ Default, Max time.Duration }

// ReadTimeouts returns the machine's. The kernel applies them when a mount is made.
func ReadTimeouts() Timeouts {
	read := func(name string) time.Duration {
		text, _ := os.ReadFile("/proc/sys/fs/fuse/" + name) // older kernels have none
		seconds, _ := strconv.Atoi(strings.TrimSpace(string(text)))
		return time.Duration(seconds) * time.Second
	}
	return Timeouts{read("default_request_timeout"), read("max_request_timeout")}
}

// Limit returns the longest that a request may wait, once ask has done what it can. 0 is for ever.
func (t Timeouts) Limit() time.Duration {
	const least = 15 * time.Second // the kernel's
	switch {
	case t.Max > 0:
		return max(least, t.Max)
	case t.Default > 0:
		return longestTimeout
	}
	return 0
}

// ask lifts the default. Where there is none, asking would bring a limit.
func (t Timeouts) ask(out *fuse.InitOut) {
	if t.Default > 0 {
		out.Flags2 |= fuse.CAP_REQUEST_TIMEOUT >> 32
		out.RequestTimeout = uint16(longestTimeout.Seconds())
	}
}

// Patience returns the wait after which a call is failed, which spares the mount. It leaves time for
// the requests that the kernel has queued behind others, and whose clocks have been running. 0 is for ever.
func (t Timeouts) Patience() time.Duration { return t.Limit() / 2 }

// failOverdue answers the calls that have waited too long, as a soft NFS mount does. Their handlers run on.
func (c *Conn) failOverdue() {
	if c.patience == 0 {
		return
	}
	var overdue []*Call
	c.mu.Lock()
	for _, call := range c.calls {
		if time.Duration(call.ticks)*watchEvery >= c.patience && !call.answered.Load() {
			overdue = append(overdue, call)
		}
	}
	c.mu.Unlock()
	for _, call := range overdue {
		call.abandon(unix.ETIMEDOUT)
	}
	if len(overdue) > 0 {
		c.log.Error("calls fail with ETIMEDOUT, because the kernel would abort the mount if they waited on", "calls", len(overdue), "after", c.patience, "cure", TimeoutCure)
	}
}

// TimeoutCure is how to let calls wait for ever.
const TimeoutCure = "set the sysctls fs.fuse.max_request_timeout and fs.fuse.default_request_timeout to 0, then stop and start the agent"
