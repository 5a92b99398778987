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

	"github.com/spf13/cobra"

	"github.com/pagemesh/pagemesh/internal/settings"
	"github.com/pagemesh/pagemesh/internal/textfile"
	"github.com/pagemesh/pagemesh/internal/warm"
)

const (
	// The limits of a list of paths: its bytes, its lines, and the bytes of one.
	maxPathList, maxPaths, maxListedPath = 256 << 20, 16 << 20, 4096
	drawEvery                            = 100 * time.Millisecond
	barWidth                             = 30
)

const aboutNodes = `

With --nodes it happens on those members, and not here unless this node is among them.
That needs root. It is done as --user, or else as root, whom the server may squash.`

func warmCommand() *cobra.Command {
	return jobCommand(warm.Warm, "Warmed", &cobra.Command{
		Short: "Read files into the page cache and the disk tier, here or on other nodes",
		Long: `Read each file at or below the paths, so that jobs and peers find it cached.
It reads as you, and goes on past what you may not read. With a disk tier it
ends when the files are stored there too, as far as they have room.` + aboutNodes,
		Example: `  pagemesh warm /data/train
  pagemesh warm --from inputs.txt
  sudo pagemesh warm --nodes 'node[001-128]' --user alice /home/alice/venv`,
	})
}

func evictCommand() *cobra.Command {
	return jobCommand(warm.Evict, "Evicted", &cobra.Command{
		Short: "Drop files from the page cache and the disk tier, here or on other nodes",
		Long: `Drop the cached pages of each file at or below the paths that you may read.
Pages that a program has mapped, or not yet written, stay. The disk tier drops
every version of the files, but pinned ones only for root.` + aboutNodes,
		Example: "  pagemesh evict /data/old\n  pagemesh evict --ram-only /data/train\n  sudo pagemesh evict --nodes @nodes.txt /data/old",
	})
}

func jobCommand(do warm.Action, done string, cmd *cobra.Command) *cobra.Command {
	cmd.Use = string(do) + " PATH..."
	remote := remoteJob{client: clientOf(cmd), action: do}
	asJSON := jsonFlag(cmd)
	from := cmd.Flags().String("from", "", "also take the paths in a `file`, one a line; - is standard input")
	cmd.Flags().Var(settings.Hosts.At(&remote.nodes), "nodes", "the `members` to do it on, as in node[001-128] or @FILE")
	cmd.Flags().StringVar(&remote.user, "user", "", "with --nodes, the `name` or id of the user to do it as")
	if do == warm.Evict {
		cmd.Flags().BoolVar(&remote.ramOnly, "ram-only", false, "leave the files in the disk tier")
	}
	_ = cmd.RegisterFlagCompletionFunc("nodes", fromStatus(remote.client, memberNames)) // fails only for an unknown flag

	cmd.RunE = action(func(cmd *cobra.Command, paths []string) error {
		switch {
		case len(paths) == 0 && *from == "":
			return misuse(arguments("PATH")(cmd, nil))
		case cmd.Flags().Changed("nodes") && len(remote.nodes) == 0:
			return misuse(errors.New("--nodes names no node"))
		case remote.user != "" && len(remote.nodes) == 0:
			return misuse(errors.New("--user goes with --nodes; on this node, run the command as that user"))
		case *from != "":
			listed, err := readPathList(*from, cmd.InOrStdin())
			if err != nil {
				return misuse(fmt.Errorf("cannot read the path list %q: %w", *from, err))
			}
			paths = append(paths, listed...)
		}
		bar, where := newBar(cmd.ErrOrStderr()), ""
		var (
			p   warm.Progress
			err error
		)
		if len(remote.nodes) > 0 {
			p, err = remote.run(cmd.Context(), paths, bar.draw)
			where = " over " + count(len(remote.nodes), "node")
		} else {
			p = remote.runHere(cmd, paths, bar.draw)
		}
		if bar.clear(); err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), p)
		} else if p.Files > 0 || p.Failed == 0 {
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s %s in %s%s, in %s.\n", done, size(p.Bytes), count(p.Files, "file"), where, seconds(time.Since(bar.start).Seconds()))
		}
		return errors.Join(err, failuresOf(cmd, p))
	})
	return cmd
}

func (r remoteJob) runHere(cmd *cobra.Command, paths []string, show func(warm.Progress)) warm.Progress {
	var job warm.Job
	if !r.ramOnly {
		ctx, cancel := context.WithTimeout(cmd.Context(), nodeTimeout)
		job.Disk = r.client.Disk(ctx)
		cancel()
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		job.Run(cmd.Context(), r.action, paths)
	}()
	for ticks := time.Tick(drawEvery); ; {
		select {
		case <-ended:
			return job.Progress()
		case <-ticks:
			show(job.Progress())
		}
	}
}

// failuresOf returns a single failure as it is. Several it prints, and sums up.
func failuresOf(cmd *cobra.Command, p warm.Progress) error {
	switch {
	case p.Failed == 0:
		return nil
	case p.Failed == 1 && len(p.Errors) == 1:
		return errors.New(p.Errors[0])
	}
	for _, cause := range p.Errors {
		fmt.Fprintln(cmd.ErrOrStderr(), "pagemesh:", printable(discreet(cause)))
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
