package workload

import (
	"bytes"
	"fmt"
	"os"
)

// LogName returns the name of the file that a mixed job appends to.
func LogName(job string) string { return job + ".log" }

func record(n int) []byte { return fmt.Appendf(nil, "record %d\n", n) }

func appendRecord(t *tally, log *os.File, n int) {
	t.appended(t.once("append", func() error {
		_, err := log.Write(record(n))
		return err
	}))
}

// CheckLog fails unless a job's log holds each acknowledged record exactly
// once, the others at most once, all in order, and nothing else.
func (r Report) CheckLog(path string) error {
	rest, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for n, acknowledged := range r.Appended {
		var found bool
		rest, found = bytes.CutPrefix(rest, record(n))
		if !found && acknowledged {
			return fmt.Errorf("%s: where the acknowledged record %d belongs, it holds %.40q", path, n, rest)
		}
	}
	if len(rest) > 0 {
		return fmt.Errorf("%s: after the last record it holds %.40q", path, rest)
	}
	return nil
}
