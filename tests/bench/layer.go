package bench

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
	"github.com/pagemesh/pagemesh/tests/internal/network"
	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// A layer is what lies between a program and the node's NFS mount.
type layer string

const (
	noLayer    layer = "plain NFS"
	meshLayer  layer = "pagemesh"
	bindfs     layer = "bindfs"
	rclone     layer = "rclone"
	floorLayer layer = "floor"
)

var layerPrograms = []string{"bindfs", "rclone"}

// layers lists those to compare, with plain NFS first.
func (t *trial) layers() []layer {
	if t.NoPlain {
		return []layer{meshLayer}
	}
	return []layer{noLayer, meshLayer, bindfs, rclone}
}

// path is the layer's route.
func (l layer) path(n *lab.Node, name string) string {
	switch l {
	case noLayer:
		return plain(n, name)
	case meshLayer:
		return mesh(n, name)
	}
	return filepath.Join(n.Dir, string(l), name)
}

// delivered checks the server for files that have been closed. With bindfs and rclone, close does not wait for it.
func (l layer) delivered(check func() error) error {
	if l == bindfs || l == rclone {
		return poll.Until(check)
	}
	return check()
}

// newLoneNode builds a lab of one node on a gigabit link, with all layers mounted.
// Files must be put before their directory is first used: rclone keeps listings for minutes.
func (t *trial) newLoneNode() (*site, *lab.Node, error) {
	s, err := t.newCluster(lab.Options{Nodes: 1, Rate: network.Gbit})
	if err != nil {
		return nil, nil, err
	}
	n := s.Nodes[0]
	if t.NoPlain {
		return s, n, nil
	}
	return s, n, errors.Join(
		s.mountLayer(n, bindfs, "-f"),
		s.mountLayer(n, rclone, "mount", "--config", "", "--cache-dir", filepath.Join(n.Dir, "rclone-cache"),
			"--vfs-cache-mode", "full", "--vfs-fast-fingerprint", "--vfs-write-back", "0s", "--allow-other"))
}

func (s *site) mountLayer(n *lab.Node, l layer, args ...string) error {
	_, err := s.startLayer(n, l, exec.Command(string(l), append(args, n.Origin, l.path(n, ""))...))
	return err
}

// startLayer runs the command that serves a layer, and returns once that is mounted.
func (s *site) startLayer(n *lab.Node, l layer, cmd *exec.Cmd) (pid int, err error) {
	dir := l.path(n, "")
	if err := os.Mkdir(dir, 0o755); err != nil {
		return 0, err
	}
	process, err := n.Start(cmd, dir+".log")
	if err != nil {
		return 0, err
	}
	s.unmounts = append(s.unmounts, func() error {
		defer process.Kill()
		return syscall.Unmount(dir, syscall.MNT_DETACH)
	})
	return process.PID(), poll.Until(func() error {
		if process.Exited() {
			log, _ := os.ReadFile(dir + ".log")
			return poll.Hopeless(fmt.Errorf("%s exited: %s", l, log))
		}
		if lab.MountsAt(dir) == 0 {
			return fmt.Errorf("%s has not mounted", l)
		}
		return nil
	})
}

// A task is one piece of work that a lone node does through each layer.
type task struct {
	name string
	// bytes is what it moves, if it is judged by its rate. Else it is judged by its time.
	bytes  int64
	target Target
}

const (
	rateRatio = "rate against plain NFS"
	timeRatio = "time against plain NFS"
)

func (k task) figure(l layer, what string) string { return fmt.Sprintf("%s, %s: %s", k.name, l, what) }

// compare records how a task went through each layer in one run.
func (t *trial) compare(k task, usages map[layer]usage) {
	for _, l := range t.layers() {
		u := usages[l]
		if baseline, ok := usages[noLayer]; ok && l != noLayer {
			var target Target
			if l == meshLayer {
				target = k.target
			}
			if k.bytes > 0 {
				t.judge(k.figure(l, rateRatio), times, u.speedup(baseline), target)
			} else {
				t.judge(k.figure(l, timeRatio), times, 1/u.speedup(baseline), target)
			}
		}
		if k.bytes > 0 {
			t.recordRate(k.figure(l, "rate"), u, k.bytes)
		} else {
			t.recordTime(k.figure(l, "time"), u)
		}
	}
	t.recordCPU(k.name, usages[meshLayer])
}

// throughEach has each layer do all of the tasks before the next layer starts, and records them.
// The work is told the number of its task.
func (s *site) throughEach(tasks []task, work func(l layer, task int) error) ([]map[layer]usage, error) {
	usages := make([]map[layer]usage, len(tasks))
	for _, l := range s.t.layers() {
		for i, k := range tasks {
			u, err := s.watch(func() error { return work(l, i) })
			if err != nil {
				return nil, fmt.Errorf("%s through %s: %w", k.name, l, err)
			}
			if usages[i] == nil {
				usages[i] = map[layer]usage{}
			}
			usages[i][l] = u
		}
	}
	for i, k := range tasks {
		s.t.compare(k, usages[i])
	}
	return usages, nil
}
