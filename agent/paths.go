package agent

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"unicode"

	"github.com/pagemesh/pagemesh/agent/internal/cover"
)

const (
	maxExport   = 1024
	maxSymlinks = 40
)

// installedBinary returns the path that a restart runs. It keeps a symlink, which an upgrade may point elsewhere.
func installedBinary() (string, error) {
	if path, err := exec.LookPath(os.Args[0]); err == nil {
		named, err1 := os.Stat(path)
		running, err2 := os.Stat("/proc/self/exe")
		if err1 == nil && err2 == nil && os.SameFile(named, running) {
			return filepath.Abs(path)
		}
	}
	path, err := os.Executable()
	if err != nil {
		return "", fmt.Errorf("cannot find the agent's own binary: %w; mount /proc", err)
	}
	return path, nil
}

// realPath returns a path without symlinks, as the mount table would name it.
func realPath(path string) (string, error) {
	way, err := wayTo(path)
	if err != nil {
		return "", err
	}
	return way[len(way)-1], nil
}

// wayTo returns the symlinks that a path leads through, and then its end. It asks
// for no attributes, so the path need not exist, and may be a dead mount's.
func wayTo(path string) ([]string, error) {
	if !filepath.IsAbs(path) {
		dir, err := os.Getwd()
		if err != nil {
			return nil, fmt.Errorf("cannot make %q absolute: %w", path, err)
		}
		path = dir + "/" + path
	}
	var way []string
	at := "/"
	for rest := strings.Split(path, "/"); len(rest) > 0; {
		next := filepath.Join(at, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(next)
		if err != nil {
			at = next
			continue
		}
		way = append(way, next)
		if len(way) > maxSymlinks {
			return nil, fmt.Errorf("%q leads through more than %d symlinks", path, maxSymlinks)
		}
		if filepath.IsAbs(target) {
			at = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return append(way, at), nil
}

func specs(mounts []Mount) ([]cover.Spec, error) {
	var all []cover.Spec
	for _, m := range mounts {
		if m.Origin == "" {
			return nil, errors.New("a mount has no origin; name an NFS mount, as in --mount /home")
		}
		if len(m.Export) > maxExport || strings.ContainsFunc(string(m.Export), unicode.IsControl) {
			return nil, fmt.Errorf("the export of %q must be one line of at most %d bytes", m.Origin, maxExport)
		}
		origin, err1 := realPath(m.Origin)
		at, err2 := realPath(cmp.Or(m.At, m.Origin))
		if err := cmp.Or(err1, err2); err != nil {
			return nil, err
		}
		all = append(all, cover.Spec{Origin: origin, At: at, Export: m.Export})
	}
	return all, cover.Check(all, nil)
}

// ownFiles returns the files that the agent needs, unless a mount would cover one.
func (c Config) ownFiles(binary string, mounts []cover.Spec) (own []cover.Own, err error) {
	for _, f := range []cover.Own{
		{What: "binary", Path: binary}, {What: "key file", Path: c.KeyFile},
		{What: "config", Path: c.Source}, {What: "run directory", Path: cmp.Or(c.RunDir, DefaultRunDir)},
		{What: "cache directory", Path: c.CacheDir},
	} {
		if f.Path == "" {
			continue
		}
		if f.Way, err = wayTo(f.Path); err != nil {
			return nil, err
		}
		own = append(own, f)
	}
	return own, cover.Check(mounts, own)
}
