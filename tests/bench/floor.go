package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/floor"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// callRows set the cost of single calls against the floor's.
var callRows = []row{{name: "miss", measure: measureMisses}, {name: "open", measure: measureOpens}}

const floorPort = 7480

// A floorPair is the floor's reader on one node, and perhaps its holder on another.
type floorPair struct {
	*site
	pids []int
}

// startFloor mounts some of the export's files on the reader, as floorLayer. Without a holder, their origin is the server's own directory.
func (s *site) startFloor(files []file, reader, holder *lab.Node) (floorPair, error) {
	pair, o := floorPair{site: s}, floor.Options{Origin: s.Path(""), At: floorLayer.path(reader, "")}
	for _, f := range files {
		o.Files = append(o.Files, f.name)
	}
	if holder != nil {
		o.Origin, o.Holder = holder.Origin, netip.AddrPortFrom(holder.Addr, floorPort)
		process, err := holder.Start(floor.Holder(o), filepath.Join(holder.Dir, "floor-holder.log"))
		if err != nil {
			return pair, err
		}
		s.unmounts = append(s.unmounts, func() error { process.Kill(); return nil })
		pair.pids, o.Origin = []int{process.PID()}, reader.Origin
	}
	pid, err := s.startLayer(reader, floorLayer, floor.Reader(o))
	if err != nil {
		return pair, err
	}
	pair.pids = append(pair.pids, pid)
	return pair, lab.SetReadAhead(o.At, lab.ReadAhead)
}

// watch is the site's, with the floor's processes counted as the agents.
func (p floorPair) watch(work func() error) (usage, error) {
	before := processSeconds(p.pids...)
	u, err := p.site.watch(work)
	u.cpu.Agents = processSeconds(p.pids...) - before
	return u, err
}

// stream has the reader take all of a file from the holder's page cache.
func (p floorPair) stream(f file, reader, holder *lab.Node) (usage, error) {
	if err := verifyAll([]file{f}, plain, holder); err != nil {
		return usage{}, err
	}
	u, err := p.watch(func() error { return f.Verify(floorLayer.path(reader, f.name)) })
	if err != nil {
		return u, fmt.Errorf("the floor: %w", err)
	}
	return u, errors.Join(evict(f, floorLayer.path, reader), evict(f, plain, holder))
}

// recordCalls notes the time of one of so many calls, and the CPU time that it took in the agents or the floor, if they had a part.
func (t *trial) recordCalls(name string, u usage, calls int, withCPU bool) {
	const micro = float64(time.Second / time.Microsecond)
	t.recordWork(name+": time", microseconds, micro*u.took.Seconds()/float64(calls), u)
	if withCPU {
		t.record(name+": CPU", microseconds, micro*u.cpu.Agents/float64(calls))
	}
}

// holderRest is longer than a coordinator takes a holder for a member of a cold crowd, whose readers must ask it at every miss.
const holderRest = 2500 * time.Millisecond

func measureMisses(t *trial) error {
	size := t.size(256 * mb)
	count := min(t.count(2000), int(size/page))
	t.describe("One node makes %d reads of 4 KiB, one at a time, at random places of a %s file that one other node has held for some seconds, on unshaped links. "+
		"The CPU is that of both ends", count, showBytes(size))
	s, err := t.newSite(lab.Options{Nodes: 2})
	if err != nil {
		return err
	}
	files, err := s.put(1, size)
	if err != nil {
		return err
	}
	f, holder, reader := files[0], s.Nodes[0], s.Nodes[1]
	pair, err := s.startFloor(files, reader, holder)
	if err != nil {
		return err
	}
	for _, l := range lanes {
		if err := s.startAgents(s.Nodes, "--bulk", l.bulk); err != nil {
			return err
		}
		if err := verifyAll(files, mesh, holder); err != nil {
			return err
		}
		time.Sleep(holderRest)
		name := "`" + l.bulk + "`"
		err := t.repeat(func(run int) error {
			pages := rand.New(rand.NewPCG(uint64(run), 0)).Perm(int(size / page))[:count]
			// Each run fills the holder again, as some machines reclaim idle pages.
			if err := verifyAll(files, mesh, holder); err != nil {
				return err
			}
			u, err := readPages(s.watch, f, reader.Mesh(f.name), pages)
			if err != nil {
				return err
			}
			t.recordCalls(name, u, count, true)
			t.recordCPU(name, u)
			if t.NoPlain {
				return nil
			}
			if err := verifyAll(files, plain, holder); err != nil {
				return err
			}
			least, err1 := readPages(pair.watch, f, floorLayer.path(reader, f.name), pages)
			baseline, err2 := readPages(s.watch, f, reader.Plain(f.name), pages)
			if err := errors.Join(err1, err2); err != nil {
				return err
			}
			t.judge(name+": time against the floor", times, 1/u.speedup(least), l.miss)
			t.judge(name+": CPU against the floor", times, share(u.cpu.Agents, least.cpu.Agents), l.miss)
			t.recordCalls("The floor", least, count, true)
			t.recordCalls("Plain NFS, from the server", baseline, count, false)
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// readPages reads and checks single pages, with read-ahead off. Then it evicts them.
func readPages(watch watcher, f file, path string, pages []int) (usage, error) {
	u, err := watch(func() error {
		opened, err := content.Open(path, os.O_RDONLY)
		if err != nil {
			return err
		}
		defer opened.Close()
		if err := unix.Fadvise(int(opened.Fd()), 0, 0, unix.FADV_RANDOM); err != nil {
			return err
		}
		buf := make([]byte, page)
		for _, number := range pages {
			offset := int64(number) * page
			if _, err := opened.ReadAt(buf, offset); err != nil {
				return err
			}
			if err := f.Check(offset, buf); err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
		}
		return nil
	})
	return u, errors.Join(err, content.Evict(path))
}

const openPasses = 5

// measureOpens has a local origin, because on NFS the server's answer to each open would hide what the layer adds.
func measureOpens(t *trial) error {
	const size = 8000
	count := t.count(1000)
	t.describe("One node opens, reads and closes %d cached files of %s, %d times each. The origin of pagemesh and of the floor is a local directory",
		count, showBytes(size), openPasses)
	s, err := t.newSite(lab.Options{Nodes: 1})
	if err != nil {
		return err
	}
	files, err := s.put(count, size)
	if err != nil {
		return err
	}
	n, at, calls := s.Nodes[0], filepath.Join(s.Dir, "local"), openPasses*count
	pair, err := s.startFloor(files, n, nil)
	if err := errors.Join(err, os.Mkdir(at, 0o755)); err != nil {
		return err
	}
	for _, mode := range []string{"close-to-open", "lease:5m", "immutable"} {
		if err := s.startAgents(s.Nodes, "--mount", s.Path("")+",export=local,at="+at+",consistency="+mode); err != nil {
			return err
		}
		name := "`" + mode + "`"
		err := t.repeat(func(int) error {
			u, err := openWarm(s.watch, files, at)
			if err != nil {
				return err
			}
			t.recordCalls(name, u, calls, true)
			t.recordCPU(name, u)
			if t.NoPlain {
				return nil
			}
			least, err1 := openWarm(pair.watch, files, floorLayer.path(n, ""))
			local, err2 := openWarm(s.watch, files, s.Path(""))
			baseline, err3 := openWarm(s.watch, files, n.Origin)
			if err := errors.Join(err1, err2, err3); err != nil {
				return err
			}
			t.judge(name+": time against the floor", times, 1/u.speedup(least), atMost(2).main())
			t.recordCalls("The floor", least, calls, true)
			t.recordCalls("The local directory itself", local, calls, false)
			t.recordCalls("Plain NFS", baseline, calls, false)
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// openWarm caches the files in a directory, and then times openPasses passes over them. Each file takes exactly three system calls.
func openWarm(watch watcher, files []file, dir string) (usage, error) {
	paths, buf := make([]string, len(files)), make([]byte, 2*files[0].Size)
	for i, f := range files {
		paths[i] = filepath.Join(dir, f.name)
	}
	passes := func(count int) (usage, error) {
		return watch(func() error {
			for call := range count * len(files) {
				i := call % len(files)
				if err := openReadClose(files[i], paths[i], buf); err != nil {
					return fmt.Errorf("%s: %w", paths[i], err)
				}
			}
			return nil
		})
	}
	if _, err := passes(1); err != nil {
		return usage{}, err
	}
	return passes(openPasses)
}

func openReadClose(f file, path string, buf []byte) error {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	n, err := unix.Read(fd, buf)
	if err := errors.Join(err, unix.Close(fd)); err != nil {
		return err
	}
	if int64(n) != f.Size {
		return fmt.Errorf("%w: it has %d, not %d", content.ErrWrong, n, f.Size)
	}
	return f.Check(0, buf[:n])
}
