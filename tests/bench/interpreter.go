package bench

import (
	"bytes"
	"debug/elf"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/pagemesh/pagemesh/tests/internal/content"
)

const (
	systemPython   = "/usr/bin/python3"
	pythonPackages = "/usr/lib/python3/dist-packages"
	// libraryDir is where a copy has the shared libraries.
	libraryDir = "lib"
)

//go:embed start.py
var startScript string

// An interpreter is Debian's Python with numpy and scipy.
type interpreter struct {
	program string
	// trees are copied whole, with their compiled modules.
	trees []string
	// libraries has the path of each shared library outside the trees, by the name that programs ask for.
	libraries map[string]string
}

// findInterpreter starts the machine's own Python, to see what that takes.
func findInterpreter() (*interpreter, error) {
	program, err := filepath.EvalSymlinks(systemPython)
	if err != nil {
		return nil, err
	}
	p := &interpreter{program: program, libraries: map[string]string{}}
	p.trees = []string{program, "/usr/lib/" + filepath.Base(program), pythonPackages + "/numpy", pythonPackages + "/scipy"}
	cmd := exec.Command(program, "-S", "-B", "-c", startScript)
	cmd.Env = []string{"PYTHONPATH=" + pythonPackages}
	used, err := output(cmd)
	if err != nil {
		return nil, fmt.Errorf("import Debian's numpy and scipy, which make bench installs: %w", err)
	}
	for path := range strings.FieldsSeq(used) {
		if path == program || strings.HasPrefix(path, "/usr/lib/python3") {
			continue
		}
		name, err := soname(path)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		p.libraries[name] = path
	}
	return p, nil
}

func soname(path string) (string, error) {
	library, err := elf.Open(path)
	if err != nil {
		return "", err
	}
	defer library.Close()
	names, err := library.DynString(elf.DT_SONAME)
	if err != nil || len(names) == 0 {
		return filepath.Base(path), err
	}
	return names[0], nil
}

// copyTo keeps the files' times, without which Python would not trust its compiled modules.
func (p *interpreter) copyTo(root string) error {
	if err := os.MkdirAll(filepath.Join(root, libraryDir), 0o755); err != nil {
		return err
	}
	_, err := command("/", "cp", append([]string{"--archive", "--parents", "--target-directory", root}, p.trees...)...)
	for name, path := range p.libraries {
		_, failed := command("", "cp", "--archive", path, filepath.Join(root, libraryDir, name))
		err = errors.Join(err, failed)
	}
	return err
}

// start runs the copy at root, and returns the files that it used there. It fails if it used any other.
func (p *interpreter) start(root string) (used []string, err error) {
	cmd := exec.Command(filepath.Join(root, p.program), "-s", "-B", "-c", startScript)
	// OpenBLAS would start a spinning thread for each core, which here all nodes share.
	// Without HOME, Python would load the machine's own libraries to look the user up.
	cmd.Dir, cmd.Env = "/", []string{"PYTHONHOME=" + root + "/usr", "LD_LIBRARY_PATH=" + filepath.Join(root, libraryDir), "OPENBLAS_NUM_THREADS=1", "HOME=/"}
	text, err := output(cmd)
	if err != nil {
		return nil, err
	}
	for path := range strings.FieldsSeq(text) {
		name, inside := strings.CutPrefix(path, root+"/")
		if !inside {
			return nil, fmt.Errorf("python took %s, which is not in the export", path)
		}
		used = append(used, name)
	}
	return used, nil
}

// checkCached compares the pages that a node has of a file, and so all that it was given, with the original.
func checkCached(path string, original []byte) error {
	f, err := content.Open(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	mapping, err := content.Map(f)
	if err != nil {
		return err
	}
	defer mapping.Close()
	if len(mapping) != len(original) {
		return fmt.Errorf("%s: %w: it has %d, not %d", path, content.ErrWrong, len(mapping), len(original))
	}
	pages, err := mapping.Cached()
	for i, cached := range pages {
		from, to := i*os.Getpagesize(), min((i+1)*os.Getpagesize(), len(original))
		if cached && !bytes.Equal(mapping[from:to], original[from:to]) {
			return fmt.Errorf("%s: %w in the page at %d", path, content.ErrWrong, from)
		}
	}
	return err
}
