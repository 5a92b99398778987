package warm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// enterTree makes files of the given sizes in a new current directory, whose file system then counts as ours.
func enterTree(t *testing.T, sizes map[string]int64) {
	t.Chdir(t.TempDir())
	for name, size := range sizes {
		must(t, errors.Join(os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, nil, 0o644), os.Truncate(name, size)))
	}
	var st unix.Stat_t
	must(t, unix.Stat(".", &st))
	ours := covered
	t.Cleanup(func() { covered = ours })
	covered = func(i *mountinfo.Info) (skip, stop bool) {
		i.Major, i.Minor = int(unix.Major(st.Dev)), int(unix.Minor(st.Dev))
		return false, true
	}
}

func walk(ctx context.Context, each func(File), paths ...string) (visited, failures []string) {
	Walk(ctx, paths, func(f File) {
		visited = append(visited, f.Path)
		each(f)
	}, func(err error) { failures = append(failures, err.Error()) })
	return visited, failures
}

func TestWalkVisitsEachFileOnceAndGoesOnPastErrors(t *testing.T) {
	enterTree(t, map[string]int64{"d/a": 1, "d/gone": 1, "d/sub/b": 2, "outside": 3, "named": 4})
	must(t, errors.Join(os.Link("d/a", "d/twin"), os.Symlink("../outside", "d/link"), os.Symlink("named", "link"), unix.Mkfifo("d/pipe", 0o600)))
	visited, failures := walk(t.Context(), func(File) { _ = os.Remove("d/gone") }, "absent", "/proc/version", "d/", "d/sub", "link")
	if want := []string{"d/a", "d/sub/b", "link"}; !slices.Equal(visited, want) {
		t.Errorf("it visits %q, want %q", visited, want)
	}
	if len(failures) != 2 || !strings.Contains(failures[0], "absent") || !strings.Contains(failures[1], "/proc/version is not on a pagemesh mount") {
		t.Errorf("the failures are %q", failures)
	}
}

func TestWalkEndsWithItsContext(t *testing.T) {
	enterTree(t, map[string]int64{"a": 1, "b": 1, "d/c": 1})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if visited, failures := walk(ctx, func(File) { cancel() }, ".", "d"); len(visited) != 1 || failures != nil {
		t.Errorf("it visits %q, with the failures %q", visited, failures)
	}
}

func TestOpenRefusesWhatHasTakenTheName(t *testing.T) {
	enterTree(t, map[string]int64{"a": 1})
	visited, _ := walk(t.Context(), func(f File) {
		must(t, errors.Join(os.Remove("a"), unix.Mkfifo("a", 0o600)))
		if _, err := f.Open(); err == nil || !strings.Contains(err.Error(), "has been replaced") {
			t.Errorf("opening a pipe: %v", err)
		}
	}, "a")
	if len(visited) != 1 {
		t.Errorf("it visits %q", visited)
	}
}

func TestWarmOffersEachStripeAndAsksAgainForWhatLacks(t *testing.T) {
	enterTree(t, map[string]int64{"a": stripeSize + 1, "empty": 0})
	var offers []string
	p := Run(t.Context(), Warm, []string{".", "absent"}, func(_ context.Context, _ Action, batch []OpenStripe) ([]int, error) {
		for _, s := range batch {
			offers = append(offers, fmt.Sprint(s.Stripe))
		}
		return []int{1, -1, 99}, nil
	}, func(Progress) {})
	if got := strings.Join(offers, " "); got != "0 1 0 1" {
		t.Errorf("the stripes offered are %s", got)
	}
	if p.Files != 2 || p.TotalFiles != 2 || p.Bytes != stripeSize+1 || p.TotalBytes != p.Bytes || p.Failed != 1 || !p.Done {
		t.Errorf("the progress is %+v", p)
	}
}

func TestFailedDiskIsWaitedForOnceByEachReader(t *testing.T) {
	sizes := map[string]int64{}
	for i := range 3 * readers * batchFiles {
		sizes[fmt.Sprint(i)] = 1
	}
	enterTree(t, sizes)
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int64
		start, reports := time.Now(), 0
		p := Run(t.Context(), Evict, []string{"."}, func(context.Context, Action, []OpenStripe) ([]int, error) {
			calls.Add(1)
			time.Sleep(time.Minute + time.Millisecond)
			return nil, errors.New("the disk hangs")
		}, func(Progress) { reports++ })
		if calls.Load() != readers || p.Failed != readers || p.Files != int64(len(sizes)) || reports != 600 {
			t.Errorf("after %v, %d calls and %d reports the progress is %+v", time.Since(start), calls.Load(), reports, p)
		}
	})
}

func TestRunEndsInMidFileWithItsContext(t *testing.T) {
	enterTree(t, map[string]int64{"a": 2 * batchBytes})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	p := Run(ctx, Warm, []string{"a"}, func(context.Context, Action, []OpenStripe) ([]int, error) {
		cancel()
		return nil, nil
	}, func(Progress) {})
	if p.Bytes != batchBytes || p.Files != 0 || !slices.Equal(p.Errors, []string{context.Canceled.Error()}) || !p.Done {
		t.Errorf("the progress is %+v", p)
	}
}

func TestFailuresAreAllCountedButFewAreKept(t *testing.T) {
	var p Progress
	for range 2 * maxErrors {
		p.Fail("cause")
	}
	if sum := p.Plus(p); len(p.Errors) != maxErrors || len(sum.Errors) != maxErrors || sum.Failed != 4*maxErrors {
		t.Errorf("%+v twice is %+v", p, sum)
	}
}
