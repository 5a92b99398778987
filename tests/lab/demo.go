package lab

import (
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pagemesh/pagemesh/tests/internal/content"
	"github.com/pagemesh/pagemesh/tests/internal/lab"
)

const (
	demoFile      = "dataset"
	defaultSettle = 2 * time.Second // the agent's
)

// A demo compares plain NFS with pagemesh, when all nodes read one cold file at once.
type demo struct {
	options    lab.Options
	size       int64
	binary     string
	agentFlags []string
}

func (d demo) run() (err error) {
	l, err := lab.Start(d.options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	if err := l.Configure(d.binary, d.agentFlags...); err != nil {
		return err
	}
	file := content.Content{Seed: 1, Size: d.size}
	if err := l.Put(demoFile, file); err != nil {
		return err
	}
	links := "unshaped"
	if d.options.Rate != 0 {
		links = d.options.Rate.String()
	}
	fmt.Printf("%d nodes on %s links read one %s file at once, from nfs-ganesha through %s.\n\n",
		d.options.Nodes, links, humanize.Bytes(uint64(d.size)), l.Nodes[0].Client())
	fmt.Printf("%-10s %8s %14s   %s\n", "", "time", "all nodes", "the server sent")

	plain, err := measure(l, "plain NFS", file, (*lab.Node).Plain)
	if err != nil {
		return err
	}
	// The agents must start as cold as plain NFS did.
	if err := lab.Each(l.Nodes, func(n *lab.Node) error { return content.Evict(n.Plain(demoFile)) }); err != nil {
		return err
	}
	if err := errors.Join(lab.StartAgents(l.Nodes), l.Settle(demoFile, defaultSettle)); err != nil {
		return err
	}
	mesh, err := measure(l, "pagemesh", file, (*lab.Node).Mesh)
	if err != nil {
		return err
	}
	fmt.Printf("\npagemesh read at %.1f times the rate of plain NFS. Every byte was checked.\n", plain.Seconds()/mesh.Seconds())
	return nil
}

// measure has every node read the file by one kind of path, prints a row, and returns the time.
func measure(l *lab.Lab, label string, file content.Content, path func(*lab.Node, string) string) (time.Duration, error) {
	before, err := l.Server.Traffic()
	if err != nil {
		return 0, err
	}
	total := file.Size * int64(len(l.Nodes))
	bar := startProgress(label, total)
	start := time.Now()
	err = lab.Each(l.Nodes, func(n *lab.Node) error { return file.VerifyWithProgress(path(n, demoFile), bar.add) })
	took := time.Since(start)
	bar.stop()
	if err != nil {
		return 0, fmt.Errorf("%s: %w", label, err)
	}
	after, err := l.Server.Traffic()
	if err != nil {
		return 0, err
	}
	sent := after.Since(before).Sent
	fmt.Printf("%-10s %6.1f s %9.1f MB/s   %.1f MB (%.2f copies)\n",
		label, took.Seconds(), megabytes(total)/took.Seconds(), megabytes(sent), float64(sent)/float64(file.Size))
	return took, nil
}

func megabytes(n int64) float64 { return float64(n) / humanize.MByte }
