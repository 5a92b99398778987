package bench

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pagemesh/pagemesh/tests/internal/network"
)

var treeRows = []row{
	{name: "source-tree", programs: append([]string{"gcc", "dpkg-query"}, layerPrograms...), measure: measureTree},
	{name: "server-load", programs: []string{"gcc", "dpkg-query", "tar"}, measure: measureServerLoad},
}

// The tree is the C sources and headers of these Debian packages. zlib's example programs are what is compiled.
var (
	treePackages = []string{"libc6-dev", "linux-libc-dev", "zlib1g-dev"}
	treePrograms = []string{"enough", "example", "fitblk", "gun", "gzappend", "gzjoin", "gzlog", "minigzip", "zpipe", "zran"}
)

const (
	treeSources = "usr/share/doc/zlib1g-dev/examples"
	wholeTree   = "All four"
)

// A sourceTree is the original, on a local file system.
type sourceTree struct {
	dir      string
	programs []string
	// listing is what list must give.
	listing  []string
	includes []string
}

func measureTree(t *trial) error {
	s, n, err := t.newLoneNode()
	if err != nil {
		return err
	}
	tree, err := t.gatherTree(s)
	if err != nil {
		return err
	}
	t.describe("One node alone on a %v link copies %d C sources and headers to the export (`cp`), lists them (`find`), scans them (`diff`) and compiles %d programs there (`gcc -O2`)",
		network.Gbit, len(tree.listing), len(tree.programs))
	built := filepath.Join(s.Dir, "built")
	if err := errors.Join(tree.copy(built), tree.compile(built)); err != nil {
		return err
	}
	limit := atMost(1.25)
	tasks := []task{{name: "Copy", target: limit}, {name: "List", target: limit}, {name: "Scan", target: limit}, {name: "Compile", target: limit}}
	steps := []func(dir string) error{tree.copy, tree.list, tree.scan, tree.compile}
	return t.repeat(func(run int) error {
		name := func(l layer) string { return fmt.Sprintf("%s-%d", l, run) }
		total := map[layer]usage{}
		usages, err := s.throughEach(tasks, func(l layer, step int) error { return steps[step](l.path(n, name(l))) })
		if err != nil {
			return err
		}
		for _, l := range t.layers() {
			if err := l.delivered(func() error { return sameTrees(built, s.Path(name(l))) }); err != nil {
				return fmt.Errorf("the server has the wrong tree from %s: %w", l, err)
			}
			for _, step := range usages {
				total[l] = total[l].plus(step[l])
			}
		}
		t.compare(task{name: wholeTree, target: limit.main()}, total)
		return nil
	})
}

// command runs a program in a directory, and returns its output.
func command(dir, program string, args ...string) (string, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir = cmp.Or(dir, "/") // the user may have no right to this program's own
	return output(cmd)
}

func output(cmd *exec.Cmd) (string, error) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %.1000s%.1000s", cmd.Args[0], err, stderr.String(), text)
	}
	return string(text), nil
}

func (t *trial) gatherTree(s *site) (*sourceTree, error) {
	dir, programs := filepath.Join(s.Dir, "sources"), treePrograms[:min(len(treePrograms), t.count(len(treePrograms)))]
	listed, err := command("", "dpkg-query", append([]string{"--listfiles"}, treePackages...)...)
	if err != nil {
		return nil, err
	}
	paths := slices.DeleteFunc(strings.Fields(listed), func(path string) bool { return filepath.Ext(path) != ".c" && filepath.Ext(path) != ".h" })
	if err := os.Mkdir(dir, 0o755); err != nil {
		return nil, err
	}
	if _, err := command("", "cp", append([]string{"--dereference", "--parents", "--target-directory", dir}, paths...)...); err != nil {
		return nil, fmt.Errorf("gather the sources, which an image that drops /usr/share/doc lacks: %w", err)
	}
	own, err1 := command("", "gcc", "-print-file-name=include")
	machine, err2 := command("", "gcc", "-print-multiarch")
	listing, err3 := listFiles(dir)
	includes := []string{"-nostdinc", "-isystem", strings.TrimSpace(own), "-isystem", "usr/include/" + strings.TrimSpace(machine), "-isystem", "usr/include"}
	return &sourceTree{dir, programs, listing, includes}, errors.Join(err1, err2, err3)
}

func listFiles(dir string) ([]string, error) {
	text, err := command("", "find", dir, "-type", "f", "-printf", `%P %s\n`)
	return slices.Sorted(strings.Lines(text)), err
}

func (t *sourceTree) copy(dir string) error {
	_, err := command("", "cp", "-r", t.dir, dir)
	return err
}

func (t *sourceTree) list(dir string) error {
	listing, err := listFiles(dir)
	if err == nil && !slices.Equal(listing, t.listing) {
		err = fmt.Errorf("the names and sizes of the %d files differ from those of the %d copied", len(listing), len(t.listing))
	}
	return err
}

func (t *sourceTree) scan(dir string) error { return sameTrees(t.dir, dir) }

func sameTrees(a, b string) error {
	_, err := command("", "diff", "-rq", a, b)
	return err
}

// compile takes all headers but the compiler's own from the tree, and leaves the objects in it.
func (t *sourceTree) compile(dir string) error {
	for _, program := range t.programs {
		args := append([]string{"-O2", "-w", "-c", filepath.Join(treeSources, program+".c"), "-o", program + ".o"}, t.includes...)
		if _, err := command(dir, "gcc", args...); err != nil {
			return err
		}
	}
	return nil
}
