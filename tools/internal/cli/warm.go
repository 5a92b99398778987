package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/pagemesh/pagemesh/internal/command"
	"github.com/pagemesh/pagemesh/internal/textfile"
	"github.com/pagemesh/pagemesh/internal/warm"
)

const (
	// The limits of a list of paths: its bytes, its lines, and the bytes of one.
	maxPathList, maxPaths, maxListedPath = 256 << 20, 16 << 20, 4096
	barWidth                             = 30
)

func init() {
	onTyped(command.Warm, func(c *call, in command.Files) error { return job{c, in, warm.Warm}.run("Warmed") })
	onTyped(command.Evict, func(c *call, in command.Files) error { return job{c, in, warm.Evict}.run("Evicted") })
}

// job is a call of warm or evict.
type job struct {
	*call
	command.Files
	action warm.Action
}

func (j job) paths() ([]string, error) {
	switch {
	case len(j.args) == 0 && j.From == "":
		return nil, arguments("PATH")(j.Command, nil)
	case j.User != "" && j.nodes == nil:
		return nil, errors.New("--user goes with --nodes; on this node, run the command as that user")
	case j.From == "":
		return j.args, nil
	}
	listed, err := readPathList(j.From, j.InOrStdin())
	if err != nil {
		return nil, fmt.Errorf("cannot read the path list %q: %w", j.From, err)
	}
	return append(j.args, listed...), nil
}

func (j job) run(done string) error {
	paths, err := j.paths()
	if err != nil {
		return misuse(err)
	}
	bar, run, where := newBar(j.ErrOrStderr()), j.runHere, ""
	if j.nodes != nil {
		run, where = j.runOnNodes, " over "+count(len(j.nodes), "node")
	}
	p, err := run(paths, bar.draw)
	bar.clear()
	if err != nil {
		return err
	}
	err = show(j.call, p, func(t table, p warm.Progress) {
		if p.Files > 0 || p.Failed == 0 {
			t.rowf("%s %s in %s%s, in %s.", done, size(p.Bytes), count(p.Files, "file"), where, seconds(time.Since(bar.start).Seconds()))
		}
	})
	return errors.Join(err, failuresOf(j.call, p))
}

func (j job) runHere(paths []string, draw func(warm.Progress)) (warm.Progress, error) {
	var disk warm.Disk
	if !j.RAMOnly {
		ctx, cancel := context.WithTimeout(j.ctx, command.NodeTimeout)
		defer cancel()
		disk = j.client.Disk(ctx)
	}
	return warm.Run(j.ctx, j.action, paths, disk, draw), nil
}

// failuresOf returns a single failure as it is. Several it prints, and sums up.
func failuresOf(c *call, p warm.Progress) error {
	switch {
	case p.Failed == 0:
		return nil
	case p.Failed == 1 && len(p.Errors) == 1:
		return errors.New(p.Errors[0])
	}
	for _, cause := range p.Errors {
		c.warn(discreet(cause))
	}
	return fmt.Errorf("%s in all", count(p.Failed, "failure"))
}

func readPathList(name string, stdin io.Reader) ([]string, error) {
	if name != "-" {
		file, err := os.Open(name) // which may be a pipe
		if err != nil {
			return nil, errors.Unwrap(err)
		}
		defer file.Close()
		stdin = file
	}
	text, err := textfile.ReadAll(stdin, maxPathList)
	if err != nil {
		return nil, err
	} else if strings.Count(text, "\n")+strings.Count(text, "\x00") > maxPaths {
		return nil, fmt.Errorf("it has more than the limit of %d lines", maxPaths)
	}
	paths := splitPaths(text)
	if i := slices.IndexFunc(paths, func(path string) bool { return len(path) > maxListedPath }); i >= 0 {
		return nil, fmt.Errorf("its path number %d has %d bytes; the limit is %d, so give one path a line", i+1, len(paths[i]), maxListedPath)
	}
	return paths, nil
}

// splitPaths also takes what find -print0 writes. It drops the spaces around a line, unless a file has just that name.
func splitPaths(text string) (paths []string) {
	if strings.Contains(text, "\x00") {
		return strings.FieldsFunc(text, func(r rune) bool { return r == 0 })
	}
	for line := range strings.SplitSeq(text, "\n") {
		path := strings.TrimSpace(strings.TrimPrefix(line, "\ufeff"))
		if path != line {
			if _, err := os.Lstat(line); err == nil {
				path = line
			}
		}
		if path != "" {
			paths = append(paths, path)
		}
	}
	return paths
}

// bar shows progress on a terminal, and nothing elsewhere.
type bar struct {
	out   io.Writer
	start time.Time
}

func newBar(out io.Writer) bar {
	if !isTerminal(out) {
		out = io.Discard
	}
	return bar{out, time.Now()}
}

func (b bar) draw(p warm.Progress) {
	filled := int(barWidth * min(1, float64(p.Bytes)/float64(max(1, p.TotalBytes))))
	fmt.Fprintf(b.out, "\r\x1b[K[%-*s] %s of %s, %s", barWidth, strings.Repeat("=", filled),
		size(p.Bytes), size(p.TotalBytes), rate(float64(p.Bytes)/time.Since(b.start).Seconds()))
}

func (b bar) clear() { fmt.Fprint(b.out, "\r\x1b[K") }
