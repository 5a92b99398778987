package bench

import (
	"fmt"

	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var fileRows = []row{{name: "small-files", programs: layerPrograms, measure: measureSmallFiles}}

const coldFiles, warmFiles = "Cold small files", "Warm small files"

// newFiles names files below a directory, a hundred to a subdirectory.
func (t *trial) newFiles(dir string, count int, size func() int64) (files []file) {
	for i := range count {
		f := t.newFile(size())
		f.name = fmt.Sprintf("%s/%d/%s", dir, i/100, f.name)
		files = append(files, f)
	}
	return files
}

func measureSmallFiles(t *trial) error {
	const size = 8000
	count := t.count(5000)
	t.describe("One node alone on a %v link opens, reads and closes %d files of %s, and then does so again", network.Gbit, count, showBytes(size))
	s, n, err := t.newLoneNode()
	if err != nil {
		return err
	}
	// Each layer has files of its own in each run, so that none warms the NFS client for another.
	sets := map[layer][][]file{}
	var all []file
	for _, l := range t.layers() {
		for run := range t.Runs {
			files := t.newFiles(fmt.Sprintf("%s-%d", l, run), count, func() int64 { return size })
			sets[l], all = append(sets[l], files), append(all, files...)
		}
	}
	if err := s.putFiles(all); err != nil {
		return err
	}
	tasks := []task{{name: coldFiles, target: atMost(1.25).main()}, {name: warmFiles, target: atMost(1.25).main()}}
	return t.repeat(func(run int) error {
		_, err := s.throughEach(tasks, func(l layer, _ int) error { return verifyAll(sets[l][run], l.path, n) })
		return err
	})
}
