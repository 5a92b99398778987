package mount

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/agent/internal/cache"
	"github.com/pagemesh/pagemesh/agent/internal/inode"
	"github.com/pagemesh/pagemesh/agent/internal/origin"
	"github.com/pagemesh/pagemesh/agent/internal/task"
)

// MPI-IO and its like ask statfs about a file, or its directory, and get round NFS's
// caches with locks only if the answer is NFS. The kernel answers FUSE whatever we
// say. So a thread that has asked, and then opens the file for writing, gets what it
// takes a local disk to give: each read sees what the other nodes have synced.

const (
	// An open follows its statfs within statfsLasts. A barrier of a large job may lie between them.
	statfsLasts = cache.Stamp(5 * time.Minute)
	// maxStatfsCallers is above the ranks that a node has.
	maxStatfsCallers = 4096
	// activeFor is how long after a change a directory counts as one in which jobs make files.
	activeFor = time.Minute
)

// statfsCallers are the threads that have asked statfs lately. The zero value is ready to use.
type statfsCallers struct {
	adding sync.Mutex
	// When recent is full, it becomes older.
	recent, older atomic.Pointer[xsync.Map[statfsCall, cache.Stamp]]
}

type statfsCall struct {
	thread task.ID
	about  inode.ID
}

func (s *statfsCallers) add(thread task.ID, about inode.ID) {
	s.adding.Lock()
	defer s.adding.Unlock()
	if recent := s.recent.Load(); recent == nil || recent.Size() == maxStatfsCallers {
		s.older.Store(recent)
		s.recent.Store(xsync.NewMap[statfsCall, cache.Stamp]())
	}
	s.recent.Load().Store(statfsCall{thread, about}, cache.Now()+statfsLasts)
}

func (s *statfsCallers) has(thread task.ID, about inode.ID) bool {
	for _, calls := range [...]*xsync.Map[statfsCall, cache.Stamp]{s.recent.Load(), s.older.Load()} {
		if calls != nil {
			if until, asked := calls.Load(statfsCall{thread, about}); asked {
				return until > cache.Now()
			}
		}
	}
	return false
}

// mayBeNew reports whether to ask the server about a name that the origin remembers as missing. An open must
// find a file that another node has just made. But a search along a path opens many names that are missing for good,
// so an open for reading asks only in a directory that has changed lately.
func (r *request) mayBeNew(dir origin.FD) bool {
	switch rights := r.systemCall().Opens(); {
	case rights == 0:
		return false
	case rights&unix.W_OK != 0 || r.statfs.has(r.caller(), r.inode.ID):
		return true
	}
	a, err := dir.Stat("", origin.Remembered)
	return err == nil && time.Since(time.Unix(0, a.Version().Ctime)) < activeFor
}
