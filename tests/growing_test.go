package tests

import (
	"bytes"
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// One node appends, and two readers on another follow as tail -f does.
func TestGrowingFileShowsNoZeros(t *testing.T) {
	const record, records = 137, 1500
	c := newCluster(t, 2)
	line := bytes.Repeat([]byte("x"), record)
	must(t, os.WriteFile(c.Path("log"), line, 0o644))
	log := open(t, c.Nodes[0].Mesh("log"), os.O_WRONLY|os.O_APPEND|os.O_SYNC)
	var group errgroup.Group
	group.Go(func() (err error) {
		for i := 1; i < records && err == nil; i++ {
			_, err = log.Write(line)
			time.Sleep(2 * time.Millisecond)
		}
		return err
	})
	for range 2 {
		follower := open(t, c.Nodes[1].Mesh("log"), os.O_RDONLY)
		group.Go(func() error {
			space := make([]byte, 2*page)
			for seen := 0; seen < record*records; {
				// The origin would learn of the size only every few seconds.
				if err := unix.Statx(unix.AT_FDCWD, c.Nodes[1].Plain("log"), unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE, new(unix.Statx_t)); err != nil {
					return err
				}
				if err := unix.Statx(int(follower.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE, new(unix.Statx_t)); err != nil {
					return err
				}
				n, err := unix.Read(int(follower.Fd()), space)
				if err != nil {
					return err
				}
				if at := bytes.IndexByte(space[:n], 0); at >= 0 {
					return fmt.Errorf("a zero at offset %d", seen+at)
				}
				seen += n
			}
			return nil
		})
	}
	finish(t, group.Wait)
}
