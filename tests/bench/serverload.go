package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

// measureServerLoad counts what one node alone asks of the server. How much the NFS client saves by itself
// matters here, so only a run on the kernel's client says what a real server would see.
func measureServerLoad(t *trial) error {
	s, err := t.newCluster(lab.Options{Nodes: 1})
	if err != nil {
		return err
	}
	tree, err := t.gatherTree(s)
	if err != nil {
		return err
	}
	n, size, archive := s.Nodes[0], t.size(100*mb), filepath.Join(s.Dir, "sources.tar")
	t.describe("One node alone reads a cold %s file, writes another, unpacks %d C sources and headers (`tar`), compiles %d programs there (`gcc -O2`), "+
		"and lists another copy of the tree (`ls -lR`). Bytes are those on the server's link, both ways. The target is meant for the kernel's NFS client",
		showBytes(size), len(tree.listing), len(tree.programs))
	if _, err := command(tree.dir, "tar", "-cf", archive, "."); err != nil {
		return err
	}
	return t.repeat(func(run int) error {
		// Each layer has files of its own, so that none warms the NFS client for another.
		measure := func(l layer) (usages []usage, err error) {
			listed, unpacked, written := fmt.Sprintf("%s-%d-listed", l, run), l.path(n, fmt.Sprintf("%s-%d", l, run)), t.newFile(size)
			copied := tree.copy(s.Path(listed))
			files, err := s.put(1, size)
			if err := errors.Join(copied, err); err != nil {
				return nil, err
			}
			for _, step := range []func() error{
				func() error { return files[0].Verify(l.path(n, files[0].name)) },
				func() error { return written.Write(l.path(n, written.name)) },
				func() error {
					return errors.Join(os.Mkdir(unpacked, 0o755), quietly("tar", "-xf", archive, "-C", unpacked))
				},
				func() error { return tree.compile(unpacked) },
				func() error { return quietly("ls", "-lR", l.path(n, listed)) },
			} {
				u, err := s.watch(step)
				if err != nil {
					return nil, fmt.Errorf("through %s: %w", l, err)
				}
				usages = append(usages, u)
			}
			return usages, written.Verify(s.Path(written.name))
		}
		usages, err := measure(meshLayer)
		var baselines []usage
		if err == nil && !t.NoPlain {
			baselines, err = measure(noLayer)
		}
		if err != nil {
			return err
		}
		for i, step := range []string{"Read", "Write", "Unpack", "Compile", "List"} {
			u, target := usages[i], atMost(1.1).main()
			t.recordTime(step+", pagemesh", u)
			if t.NoPlain {
				continue
			}
			t.recordTime(step+", plain NFS", baselines[i])
			t.judge(step+": the server's calls against plain NFS", times, share(u.requests.Total(), baselines[i].requests.Total()), target)
			t.judge(step+": the server's bytes against plain NFS", times, share(u.serverBytes(), baselines[i].serverBytes()), target)
		}
		return nil
	})
}

func quietly(program string, args ...string) error {
	_, err := command("", program, args...)
	return err
}
