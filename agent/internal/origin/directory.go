package origin

import (
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// ListingFlags open a directory for Entries.
	ListingFlags = unix.O_RDONLY | unix.O_DIRECTORY
	// ListingBatch is how much of a directory is read at once.
	ListingBatch = 32 << 10
)

// Entries reads the next entries of an open directory: none only at its end.
func (fd FD) Entries(space []byte) (entries []fuse.DirEntry, err error) {
	var n int
	err = Retry(func() (err error) {
		n, err = unix.Getdents(int(fd), space)
		return err
	})
	for batch := space[:max(n, 0)]; len(batch) > 0; {
		var e fuse.DirEntry
		batch = batch[e.Parse(batch):]
		entries = append(entries, e)
	}
	return entries, err
}

// Readlink returns the target of a symlink that has been opened with O_PATH.
func (fd FD) Readlink() ([]byte, error) {
	var space [unix.PathMax]byte
	n, err := unix.Readlinkat(int(fd), "", space[:])
	if err != nil {
		return nil, err
	}
	return append([]byte(nil), space[:n]...), nil
}

// Descend opens the directory at a path below fd, with O_PATH, one name at a time and through no symlink.
// It also returns its attributes, and the path of the root of the last file system that it has entered.
func (fd FD) Descend(path string) (dir FD, a Attr, crossed string, err error) {
	if dir, err = fd.Reopen(unix.O_PATH | unix.O_DIRECTORY); err != nil {
		return 0, a, "", err
	}
	a, err = dir.Stat("", Identity)
	for end := 0; err == nil && end < len(path); end++ {
		name, _, _ := strings.Cut(path[end:], "/")
		end += len(name)
		if name == ".." {
			err = unix.EINVAL
			break
		}
		var next FD
		if next, err = dir.Open(name, unix.O_PATH|unix.O_DIRECTORY, 0); err != nil {
			break
		}
		dir.Close()
		dir = next
		above := a.Device()
		if a, err = dir.Stat("", Identity); a.Device() != above {
			crossed = path[:end]
		}
	}
	if err != nil {
		dir.Close()
	}
	return dir, a, crossed, err
}
