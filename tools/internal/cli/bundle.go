package cli

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/pagemesh/pagemesh/agent"
	"github.com/pagemesh/pagemesh/internal/command"
)

// entry is a file of the support archive.
type entry struct {
	name string
	data []byte
}

// recorded keeps an error in place of what could not be had.
func recorded(name string, data []byte, err error) entry {
	if err != nil {
		return entry{name + ".error", []byte(err.Error() + "\n")}
	}
	return entry{name, data}
}

func encoded[T any](name string, value T, err error) entry {
	var data bytes.Buffer
	err = cmp.Or(err, printJSON(&data, value))
	return recorded(name, data.Bytes(), err)
}

// writeBundle copies no file that the config names. The config itself goes in as
// it was understood, because its comments could hold anything.
func writeBundle(ctx context.Context, path string, config agent.Config, findings []agent.Finding) error {
	client := agent.Client{RunDir: cmp.Or(config.RunDir, agent.DefaultRunDir)}
	entries := []entry{encoded("doctor.json", findings, nil), encoded("version.json", thisBuild(), nil), encoded("config.json", config, nil)}

	wait, cancel := context.WithTimeout(ctx, command.NodeTimeout)
	defer cancel()
	status, err := client.Status(wait)
	entries = append(entries, encoded("status.json", status, err))
	if err == nil {
		settings, err := client.Tune(ctx, nil)
		entries = append(entries, encoded("settings.json", settings, err))
		replies, err := client.ClusterStatus(ctx)
		entries = append(entries, encoded("cluster.json", sumUp(replies), err))
	}
	for _, file := range [][2]string{{"kernel.txt", "/proc/version"}, {"mountinfo.txt", "/proc/self/mountinfo"}, {"meminfo.txt", "/proc/meminfo"}, {"snmp.txt", "/proc/net/snmp"}} {
		data, err := os.ReadFile(file[1])
		entries = append(entries, recorded(file[0], data, err))
	}
	wait, cancel = context.WithTimeout(ctx, command.NodeTimeout)
	defer cancel()
	log, err := exec.CommandContext(wait, "journalctl", "--unit=pagemesh", "--lines=5000", "--no-pager").Output()
	entries = append(entries, recorded("journal.txt", log, err))
	if err := writeNew(path, func(file io.Writer) error { return writeArchive(file, entries) }); err != nil {
		return fmt.Errorf("cannot write the bundle: %w", err)
	}
	return nil
}

func writeArchive(out io.Writer, entries []entry) error {
	zipped := gzip.NewWriter(out)
	archive := tar.NewWriter(zipped)
	for _, e := range entries {
		// A writer that has failed fails each later call, so Close reports these errors.
		_ = archive.WriteHeader(&tar.Header{Name: "pagemesh-support/" + e.name, Mode: 0o644, Size: int64(len(e.data)), ModTime: time.Now()})
		_, _ = archive.Write(e.data)
	}
	return cmp.Or(archive.Close(), zipped.Close())
}

// writeNew makes a private file that must not exist, and removes it again if it cannot be filled.
func writeNew(path string, fill func(io.Writer) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := cmp.Or(fill(file), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
